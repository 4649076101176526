"""The models in compiled form, and how a batch of periods or a horizon becomes one solve."""
