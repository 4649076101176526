"""Independent models that tests and benchmarks check against, and the generators of their cases."""
