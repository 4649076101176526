"""Costs on unseen periods, the yardstick, and comparisons between methods."""
