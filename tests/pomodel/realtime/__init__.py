"""Tests of pomodel.realtime."""
