"""Tests of cases.cli."""
