"""Warnings and refusals for values that look wrong. `validation` applies them."""
