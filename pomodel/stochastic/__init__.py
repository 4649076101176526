"""The two-stage stochastic programs behind `StochasticOPF`, one for each recourse."""
