"""The data of a grid: its network, its resources and prices, its power flow, and readers."""
