"""Tests of training.policy."""
