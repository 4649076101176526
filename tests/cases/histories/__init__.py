"""Tests of cases.histories."""
