"""Tests of training.operation."""
