"""The AC OPF in compiled form, and its solution in the form that a DC one has."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pomodel.ac.model import on_topology, with_margins_of
from pomodel.ac.state import Columns
from pomodel.ac.wording import no_dispatch
from pomodel.engine.compiled import CompiledOPF, RobustState
from pomodel.engine.lines import Lines, Loading
from pomodel.engine.screening import Screen, Solved
from pomodel.network.ac_data import RATING, ac_data
from pomodel.network.layout import Layout
from pomodel.sets import UncertaintySet, secures_lines
from sensitivity.errors import InfeasibleError
from sensitivity.nonlinear.newton import LocalOptimum
from sensitivity.nonlinear.solving import LocalSolver, NonlinearCompiler
from sensitivity.solve.solvers import Solver
from sensitivity.sparse import Array


class CompiledAC(CompiledOPF):
    """It has all lines and all generators, so nothing is screened."""

    compiler_type = NonlinearCompiler
    plans_on_ac = True

    def __init__(
        self, model: Any, layout: Layout, template: UncertaintySet, fixed: Iterable[str] = ()
    ) -> None:
        super().__init__(model, layout, template, fixed)
        self.local, self.columns = LocalSolver(self.compiler), Columns(model, self.compiler)

    def _with_margins(self, model: Any) -> Iterable[Any]:
        return (model.component("margin") or {}).values()

    def _switched(self, layout: Layout) -> "CompiledAC":
        return CompiledAC(on_topology(self.model, layout), layout, self.template)


class PlanState(RobustState):
    """The `loading` is in MVA, and `ac` has the voltages and the flows at the forecast."""

    def __init__(self, compiled: CompiledAC, x: Array, theta: Array, atoms: Array) -> None:
        super().__init__(compiled, x, theta, atoms)
        data, limits = ac_data(compiled.layout), compiled.layout.limits
        self.ac = ac = compiled.columns.state(x)
        self.rating = np.full(len(data.lines), np.inf)
        self.rating[np.isfinite(data.lines.limit_mw)] = compiled.value(RATING, theta)
        rise, fall = self.highest - self.flows[:, 0], self.flows[:, 0] - self.lowest
        self.worst_mva = ac.largest_mva(data, rise, fall)
        secured = self.worst_mva if secures_lines(self.uncertainty) else ac.largest_mva(data)
        rated = self.rating[limits.rated]
        self.loading = Loading(limits.lines, secured[limits.rated] - rated, rated)

    @property
    def at_ends(self) -> tuple[Array, Array]:
        return self.ac.active_flow[:, 0], self.ac.active_flow[:, 1]


@dataclass(frozen=True, eq=False)
class SolvedAC(Solved):
    compiled: CompiledAC
    optimum: LocalOptimum
    state: PlanState

    @cached_property
    def needed(self) -> Screen:
        """Every solve starts afresh, since another start might lead to another local optimum."""
        return Screen()

    def with_binding_margins(self) -> "SolvedAC":
        """The same solution, in a model without the margins that do not bind.

        Their variables t are not unique, and would seem to end the range of a derivative.
        """
        old, layout = self.compiled, self.compiled.layout
        if old.model.component("margin") is None:
            return self
        model = with_margins_of(old.model, [layout.rated_names[k] for k in self.binding])
        compiled = CompiledAC(model, layout, old.template, old.fixed)
        optimum = compiled.local.carried_over(self.optimum)
        state = PlanState(compiled, optimum.x, optimum.theta, optimum.atoms)
        return replace(self, compiled=compiled, optimum=optimum, state=state)


def solve_ac(compiled: CompiledAC, solver: Solver, theta: Array) -> SolvedAC:
    try:
        optimum = compiled.local.optimum(theta, solver)
    except InfeasibleError as error:
        message = no_dispatch(compiled.layout, compiled.local.program.frame, error.constraints)
        raise InfeasibleError(message, error.constraints) from None
    state = PlanState(compiled, optimum.x, theta, optimum.atoms)
    return SolvedAC(compiled, solver, optimum, state, Lines(), optimum.failures, True)
