"""Solve any Pyomo LP or convex QP, check the result, and differentiate it."""

from sensitivity.errors import (
    ConditioningWarning,
    FallbackWarning,
    InfeasibleError,
    KinkWarning,
    ModelError,
    NotUniqueWarning,
    SensitivityError,
    SolverError,
    SolverUnavailableError,
    UnboundedError,
    ZeroGradientWarning,
)
from sensitivity.layer import Layer
from sensitivity.problem import Problem
from sensitivity.solution import Solution
from sensitivity.solve.solvers import Solver

__all__ = [
    "ConditioningWarning",
    "FallbackWarning",
    "InfeasibleError",
    "KinkWarning",
    "Layer",
    "ModelError",
    "NotUniqueWarning",
    "Problem",
    "SensitivityError",
    "Solution",
    "Solver",
    "SolverError",
    "SolverUnavailableError",
    "UnboundedError",
    "ZeroGradientWarning",
]
