"""Tests of cases.runs."""
