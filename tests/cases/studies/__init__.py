"""Tests of cases.studies."""
