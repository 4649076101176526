"""Tests of several periods that are planned together."""
