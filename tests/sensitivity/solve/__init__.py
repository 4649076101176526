"""Tests of sensitivity.solve."""
