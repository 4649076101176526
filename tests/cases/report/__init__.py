"""Tests of cases.report."""
