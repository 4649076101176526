"""Notes and refusals for values that look wrong. `gate` applies them."""
