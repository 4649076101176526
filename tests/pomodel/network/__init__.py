"""Tests of networks and systems."""
