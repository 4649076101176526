"""Plots. Each draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from cases.plots.costs import cost_against_risk, cost_boxes, cost_parts
from cases.plots.curves import training_curves
from cases.plots.diagram import network_diagram
from cases.plots.heat_maps import map_weights, sensitivity_map
from cases.plots.intervals import intervals_against_errors, intervals_over_time, sets_over_errors

__all__ = [
    "cost_against_risk",
    "cost_boxes",
    "cost_parts",
    "intervals_against_errors",
    "intervals_over_time",
    "map_weights",
    "network_diagram",
    "sensitivity_map",
    "sets_over_errors",
    "training_curves",
]
