"""Notes and refusals for values that were read, but look wrong."""
