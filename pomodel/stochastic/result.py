"""The result of a stochastic program, and the bounds that close in on it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pomodel.engine.lines import OVERLOAD_MW, Lines, Loading
from pomodel.engine.state import State
from pomodel.exposure import Exposure
from pomodel.network.resources import Context
from pomodel.realtime.second_stage import Plan, SecondStage
from sensitivity.solve.solvers import Solver
from sensitivity.sparse import Array

MOST_ROUNDS = 80


@dataclass(frozen=True, eq=False)
class StochasticDispatch:
    """The result of `StochasticOPF.solve`. Costs are in $/h.

    Attributes:
        lower_bound: No dispatch has a lower mean operating cost than this on the scenarios.
        operating_cost: The mean operating cost of this dispatch on the scenarios.
        costs: The parts of that which are paid ahead of time, by name. If the recourse is a
            redispatch, those are only the reserves.
        exposure: How far any error would exceed each limit, under the affine recourse.
    """

    lower_bound: float
    operating_cost: float
    costs: dict[str, float]
    exposure: Exposure
    _plan: tuple[SecondStage, Plan] | None = field(default=None, repr=False)
    _generators: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)

    @property
    def generators(self) -> pd.DataFrame:
        """Each generator's `bus`, `dispatch_mw`, `reserve_up_mw` and `reserve_down_mw`."""
        return self._generators.copy()


def planned_redispatch(dispatch: StochasticDispatch) -> tuple[SecondStage, Plan] | None:
    return dispatch._plan


class Iterate(NamedTuple):
    """What line screening needs to know of one solve."""

    loadings: Sequence[Loading]
    is_settled: bool


class Search:
    """One context's problem, and the best dispatch and the best bound that are known so far."""

    def __init__(self, context: Context, errors: Array, solver: Solver, tolerance: float) -> None:
        self.context, self.errors, self.solver = context, errors, solver
        self._tolerance, self._rounds, self._bound = tolerance, 0, -np.inf
        self._best: StochasticDispatch | None = None

    def record(self, found: StochasticDispatch, state: State, monitored: Lines) -> None:
        """A dispatch counts only if its plan overloads no line."""
        state.check_physics()
        self._rounds += 1
        self._bound = max(self._bound, found.lower_bound)
        self.allowed_gap = self._tolerance * max(abs(found.operating_cost), 1)
        if not monitored.issuperset(np.flatnonzero(state.at_forecast.overload > OVERLOAD_MW)):
            return
        if self._best is None or found.operating_cost < self._best.operating_cost:
            self._best, self._state = found, state

    @property
    def is_over(self) -> bool:
        if self._best is None:
            return False
        gap = self._best.operating_cost - self._bound
        return gap <= self.allowed_gap or self._rounds >= MOST_ROUNDS

    def result(self) -> StochasticDispatch:
        assert self._best is not None
        return replace(self._best, lower_bound=self._bound, _generators=self._state.generators)
