"""Tests of sensitivity.analyse."""
