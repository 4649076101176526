"""The methods that fit a policy to a history: baselines, the paper's, and `prescribed`."""
