"""The errors that a context is scored against in training."""
