"""Several periods planned together: ramps, storage, commitment and the loss of a unit."""
