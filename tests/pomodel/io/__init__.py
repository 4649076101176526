"""Tests of pomodel.network."""
