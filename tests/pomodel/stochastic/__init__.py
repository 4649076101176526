"""Tests of pomodel.stochastic."""
