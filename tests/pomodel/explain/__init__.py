"""Tests of pomodel.explain."""
