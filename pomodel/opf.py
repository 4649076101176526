"""The robust OPF of one system, ready to be solved for any context and set."""

from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo

from pomodel import checks
from pomodel.dispatch import Dispatch
from pomodel.engine.compiled import CompiledModel
from pomodel.engine.screening import Screen
from pomodel.errors import InputError, unknown
from pomodel.grid.system import Context, System
from pomodel.model import load_point, robust_opf_model
from pomodel.sets import Box, UncertaintySet, check_fits
from sensitivity.solve.checked import report_fallback
from sensitivity.solve.solvers import Solver, as_solver

REGULARIZATION = 1e-5
"""The default π in $/MW²h."""


class RobustOPF:
    """Owns the Pyomo `model`. A constraint added to it is solved and differentiated too.

    `lines` ("all", or names) are part of `model` from the start, so that constraints can refer
    to them. Every other line is screened: it joins a solve only if it would be overloaded.
    """

    def __init__(
        self,
        system: System,
        *,
        set_type: type[UncertaintySet] = Box,
        regularization: float = REGULARIZATION,
        solver: str | Solver = "highs",
        lines: Iterable[str] | str = (),
    ) -> None:
        self.system, self.set_type = system, set_type
        self.solver = as_solver(solver)
        self._regularization = checks.number(regularization, "regularization", 0, 1e3)
        self._zero = set_type.zero(len(system.resources))
        monitored = _monitored(system, lines)
        self.model = robust_opf_model(system, self._zero, self._regularization, monitored)
        self._compiled: CompiledModel | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": None}  # Compiled data refer to components by identity.

    @property
    def regularization(self) -> float:
        return self._regularization

    def solve(
        self, context: Context | None = None, uncertainty: UncertaintySet | None = None
    ) -> Dispatch:
        """The cheapest dispatch that is safe for every error in the set.

        By default the context is nominal and the set holds only 0. Raises InfeasibleError if
        no dispatch exists, and SolverError if none passes the KKT check.
        """
        context, uncertainty = _checked_point(self.system, self._zero, context, uncertainty)
        dispatch = Dispatch(self._compile(), self.solver, context, uncertainty, Screen())
        report_fallback(dispatch.solver, dispatch.fallbacks)
        return dispatch

    def _compile(self) -> CompiledModel:
        """The compiled model, made anew only if the model's structure has changed."""
        if self._compiled is not None and self._compiled.fingerprint.matches():
            self._compiled.refresh()
        else:
            self._compiled = CompiledModel(self.model, self.system, self._zero)
        return self._compiled


def build_model(
    system: System,
    context: Context | None = None,
    uncertainty: UncertaintySet | None = None,
    *,
    regularization: float = 0.0,
) -> pyo.ConcreteModel:
    """A stand-alone Pyomo model of one point, with every line, for any Pyomo solver."""
    zero = (Box if uncertainty is None else type(uncertainty)).zero(len(system.resources))
    context, uncertainty = _checked_point(system, zero, context, uncertainty)
    weight = checks.number(regularization, "regularization", 0, 1e3)
    model = robust_opf_model(system, zero, weight, _monitored(system, "all"))
    load_point(model, context, uncertainty)
    return model


def _checked_point(
    system: System, zero: UncertaintySet, context: Context | None, given: UncertaintySet | None
) -> tuple[Context, UncertaintySet]:
    if not isinstance(context, Context | None):
        raise InputError(f"Expected a Context from System.context(), not {type(context).__name__}.")
    uncertainty = zero if given is None else given
    check_fits(uncertainty, type(zero), system.resource_names)
    return system.context(**({} if context is None else vars(context))), uncertainty


def _monitored(system: System, lines: Iterable[str] | str) -> list[str]:
    rated = system.network.lines.index[system._rated]
    if isinstance(lines, str):
        lines = rated if lines == "all" else [lines]
    names = list(dict.fromkeys(lines))
    for name in names:
        if name not in rated:
            raise unknown("rated line", name, rated)
    return names
