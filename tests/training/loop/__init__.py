"""Tests of training.loop."""
