"""Tests of training.sampling."""
