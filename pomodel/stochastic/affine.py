"""The two-stage program with the robust OPF's affine recourse.

    min  energy + reserve + curtailment + Σₖ priceₖ · mean over i of [aₖ·ξᵢ + bₖ]⁺

A variable for each row and scenario would be too many. Instead, for any subset S of N scenarios,

    mean of [aₖ·ξ + bₖ]⁺  ≥  aₖ · Σ_{i∈S} ξᵢ / N + bₖ · |S| / N,

with equality for the scenarios that exceed. Such cuts are added until the cost is exact.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.algebra import as_array, dot
from pomodel.engine.compiled import CompiledModel
from pomodel.engine.lines import Lines, Loading, screen_lines
from pomodel.engine.objective import NOT_PAID
from pomodel.engine.state import State
from pomodel.explain.infeasibility import explain_infeasibility
from pomodel.exposure import Limited, exceedance_prices, within_ratings, within_reserves
from pomodel.network.layout import Layout
from pomodel.network.resources import param_values
from pomodel.physics import add_flow, moves, rating
from pomodel.sets import UncertaintySet
from pomodel.stochastic.cuts import SLOTS, Cuts, line_rows
from pomodel.stochastic.result import Iterate, Search, StochasticDispatch
from sensitivity.compile.model_parts import active_objective
from sensitivity.errors import InfeasibleError
from sensitivity.solve.checked import solve_checked
from sensitivity.solve.holding import Hold
from sensitivity.solve.optimum import Optimum

_NOT_PAID_AHEAD = (*NOT_PAID, "expected_exceedance")


def add_reserve_cuts(model: Any, layout: Layout) -> None:
    """Turn a first stage into the program, without lines. Rows are numbered as in `Cuts`."""
    model.cut_error = pyo.Param(pyo.Any, mutable=True, within=pyo.Reals, doc="Σξ/N")
    model.cut_share = pyo.Param(pyo.Any, mutable=True, within=pyo.Reals, doc="|S|/N")
    model.cut_floor = pyo.Param(pyo.Any, mutable=True, within=pyo.Any, doc="0, or −∞ if unused")
    model.mean_excess = pyo.Var(pyo.Any, dense=False, bounds=(0, None))
    model.mean_excess.typical_size = 1.0
    model.cut = pyo.Constraint(pyo.Any)
    model.expected_exceedance = pyo.Expression(expr=0)
    active_objective(model).expr += model.expected_exceedance
    move = as_array(moves(model, layout).values()).reshape(len(model.providers), len(layout.sign))
    up, down = as_array(model.reserve_up.values()), as_array(model.reserve_down.values())
    prices = exceedance_prices(layout, lines=0)
    add_cuts(model, range(len(prices)), within_reserves(move, up, down), prices)


def add_line(model: Any, layout: Layout, number: int) -> None:
    limit = layout.limits.one(number)
    if limit.name not in model.line:
        model.line.index_set().add(limit.name)
        add_flow(model.line[limit.name], model, limit)
    line, fmax = model.line[limit.name], as_array([rating(model, limit)])
    flow, response = as_array([line.flow - limit.center_mw]), as_array(line.response.values())
    rows, price = line_rows(layout, np.array([number])), layout.prices.of_exceedance("line")
    add_cuts(model, rows.tolist(), within_ratings(flow, response[None], fmax), [price, price])


def add_cuts(model: Any, rows: Iterable[int], limited: Limited, prices: Iterable[float]) -> None:
    rows = list(rows)
    for k, a, b in zip(rows, *limited.rows(), strict=True):
        for c in range(SLOTS):
            model.cut_share[k, c], model.cut_floor[k, c] = 0, -np.inf
            below = model.cut_share[k, c] * b
            for j, a_j in zip(model.resources, a, strict=True):
                model.cut_error[k, c, j] = 0
                below += model.cut_error[k, c, j] * a_j
            model.cut[k, c] = model.cut_floor[k, c], model.mean_excess[k] - below, None
    model.expected_exceedance.expr += dot(prices, (model.mean_excess[k] for k in rows))


class AffineProgram:
    def __init__(self, model: Any, layout: Layout, empty: UncertaintySet) -> None:
        add_reserve_cuts(model, layout)
        self._model, self._layout, self._empty = model, layout, empty
        self._lines = Lines()
        self._compile()

    def solve(self, search: Search) -> StochasticDispatch:
        if self._compiled.fingerprint.matches():
            self._compiled.refresh()
        else:
            self._compile()
        cuts = Cuts(self._layout, search.errors)
        cuts.watch(self._lines)
        screen_lines(partial(self._round, search, cuts), self._lines, self._layout.limits)
        return search.result()

    def _round(self, search: Search, cuts: Cuts, monitored: Lines) -> Iterate:
        """Solve with the cuts so far, and add cuts where they miss the true cost."""
        self._monitor(monitored)
        optimum = self._solve_with(search, cuts)
        state = State(self._compiled.readout, optimum.x, optimum.atoms)
        cuts.watch(state.exposed.numbers.tolist())
        exposure = state.exposure_of(cuts.watched)
        excess = exposure.excess(search.errors).T
        true = exposure.price * excess.clip(0).mean(axis=1)
        paid = [name for name in self._compiled.cost_names if name not in _NOT_PAID_AHEAD]
        costs = {name: optimum.value(name) for name in paid}
        cost = sum(costs.values()) + float(true.sum())
        found = StochasticDispatch(optimum.value(), cost, costs, state.exposure)
        search.record(found, state, monitored)
        if search.is_over:
            return Iterate([], is_settled=True)
        missed = true - exposure.price * cuts.estimate(exposure)
        worth_a_cut = missed > max(search.allowed_gap / len(missed), 1e-3 * missed.max())
        cuts.add(np.flatnonzero(worth_a_cut), exposure, excess)
        # A line with a cut is needed, like one that the plan overloads.
        largest = np.where(cuts.used.any(axis=1), np.abs(excess).max(axis=1), -np.inf)
        on_lines = largest[2 * len(self._layout.providers) :].reshape(2, -1).max(axis=0)
        with_cuts = Loading(cuts.watched, on_lines, state.outputs.limits[cuts.watched.rating])
        return Iterate([state.at_forecast, with_cuts], is_settled=False)

    def _monitor(self, monitored: Lines) -> None:
        joining, self._lines = monitored - self._lines, monitored
        for number in sorted(joining):
            add_line(self._model, self._layout, number)
        if joining:
            self._compile()

    def _compile(self) -> None:
        self._compiled = CompiledModel(self._model, self._layout, self._empty)
        self._program = self._compiled.compiler.program()

    def _solve_with(self, search: Search, cuts: Cuts) -> Optimum:
        rows, program = np.searchsorted(cuts.rows, list(self._model.mean_excess)), self._program
        values = {
            "cut_error": cuts.error[rows],
            "cut_share": cuts.share[rows],
            "cut_floor": np.where(cuts.used[rows], 0, -np.inf),
        }
        theta = self._compiled.theta(param_values(search.context, self._model) | values)
        nothing = Hold(np.zeros(program.n, dtype=bool))  # This still leaves out the unused cuts.
        try:
            return solve_checked(program, theta, search.solver, holds=[nothing])
        except InfeasibleError as error:
            raise explain_infeasibility(self._compiled, program, theta, error) from None
