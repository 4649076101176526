"""Tests of pomodel.grid."""
