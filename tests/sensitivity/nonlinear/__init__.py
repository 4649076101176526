"""Tests of sensitivity.nonlinear."""
