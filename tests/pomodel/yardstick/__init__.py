"""Tests of pomodel.yardstick."""
