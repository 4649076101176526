"""Tests of pomodel."""
