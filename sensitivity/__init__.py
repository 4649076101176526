"""Solve a Pyomo LP, QP or smooth nonlinear model, check the result, and differentiate it."""

from sensitivity.errors import (
    ConditioningWarning,
    FallbackWarning,
    InfeasibleError,
    KinkWarning,
    ModelError,
    NotUniqueWarning,
    RegularityWarning,
    SensitivityError,
    SolverError,
    SolverUnavailableError,
    TimeLimitError,
    UnboundedError,
    ZeroGradientWarning,
)
from sensitivity.layer import Layer
from sensitivity.problem import Problem
from sensitivity.solution import Solution
from sensitivity.solve.solvers import Solver
from sensitivity.sweep import Sweep

__all__ = [
    "ConditioningWarning",
    "FallbackWarning",
    "InfeasibleError",
    "KinkWarning",
    "Layer",
    "ModelError",
    "NotUniqueWarning",
    "Problem",
    "RegularityWarning",
    "SensitivityError",
    "Solution",
    "Solver",
    "SolverError",
    "SolverUnavailableError",
    "Sweep",
    "TimeLimitError",
    "UnboundedError",
    "ZeroGradientWarning",
]
