"""Solve a QP whose numbers may have any size, until it holds to round-off in its own terms."""
