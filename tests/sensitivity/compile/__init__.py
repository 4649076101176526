"""Tests of sensitivity.compile."""
