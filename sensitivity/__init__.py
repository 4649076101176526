"""Solve any Pyomo LP or convex QP, check the result, and differentiate it."""

from sensitivity.errors import (
    FallbackWarning,
    InfeasibleError,
    KinkWarning,
    ModelError,
    SensitivityError,
    SolverError,
    SolverUnavailableError,
    UnboundedError,
)
from sensitivity.solvers import Solver

__all__ = [
    "FallbackWarning",
    "InfeasibleError",
    "KinkWarning",
    "ModelError",
    "SensitivityError",
    "Solver",
    "SolverError",
    "SolverUnavailableError",
    "UnboundedError",
]
