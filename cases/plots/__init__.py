"""Plots. `day` makes a figure. The others draw on the matplotlib axes `ax`, or on new ones."""

from cases.plots.costs import cost_against_risk, cost_boxes, cost_parts
from cases.plots.curves import training_curves
from cases.plots.days import day
from cases.plots.diagram import network_diagram
from cases.plots.heat_maps import map_weights, sensitivity_map
from cases.plots.intervals import intervals_against_errors, intervals_over_time, sets_over_errors

__all__ = [
    "cost_against_risk",
    "cost_boxes",
    "cost_parts",
    "day",
    "intervals_against_errors",
    "intervals_over_time",
    "map_weights",
    "network_diagram",
    "sensitivity_map",
    "sets_over_errors",
    "training_curves",
]
