"""Tests of training.scoring."""
