"""Histories, their blocks of time, and the features that a map sees."""
