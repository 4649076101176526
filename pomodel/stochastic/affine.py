"""The two-stage program with the robust OPF's affine recourse.

    min  energy + reserve + curtailment + Σₖ priceₖ · mean over i of [aₖ·ξᵢ + bₖ]⁺

A variable for each row and scenario would be too many. Instead, for any subset S of N scenarios,

    mean of [aₖ·ξ + bₖ]⁺  ≥  aₖ · Σ_{i∈S} ξᵢ / N + bₖ · |S| / N,

with equality for the scenarios that exceed. Such cuts are added until the cost is exact.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.exposure import (
    AffineResponse,
    Limited,
    exceedance_prices,
    within_ratings,
    within_reserves,
)
from pomodel.formulation.algebra import as_array, dot
from pomodel.formulation.compose import Formulation
from pomodel.formulation.decisions import Loading
from pomodel.formulation.lines import LineEquations, rating, worst_violations
from pomodel.planning.compiled import CompiledOPF
from pomodel.stochastic.cuts import SLOTS, Cuts, line_rows
from pomodel.stochastic.result import Search, StochasticDispatch, at_forecast
from sensitivity import UnboundedError
from sensitivity.core import Optima, active_objective


def add_reserve_cuts(model: Any, formulation: Formulation) -> None:
    """Turn a first stage into the program, without lines. Rows are numbered as in `Cuts`."""
    model.cut_error = pyo.Param(pyo.Any, mutable=True, within=pyo.Reals, doc="Σξ/N")
    model.cut_share = pyo.Param(pyo.Any, mutable=True, within=pyo.Reals, doc="|S|/N")
    model.cut_floor = pyo.Param(pyo.Any, mutable=True, within=pyo.Any, doc="0, or −∞ if unused")
    model.mean_excess = pyo.Var(pyo.Any, dense=False, bounds=(0, None))
    model.mean_excess.typical_size = 1.0
    model.cut = pyo.Constraint(pyo.Any)
    model.expected_exceedance = pyo.Expression(expr=0)
    active_objective(model).expr += model.expected_exceedance
    outputs = formulation.reserves.outputs(model)
    limited = within_reserves(outputs["moves"], outputs["reserve_up"], outputs["reserve_down"])
    prices = exceedance_prices(formulation.layout, lines=0)
    add_cuts(model, range(len(prices)), limited, prices)


def add_line(model: Any, formulation: Formulation, number: int) -> None:
    """Add a flow limit to the program, with its cuts."""
    layout = formulation.layout
    limit = layout.limits.one(number)
    if limit.name not in model.line:
        model.line.index_set().add(limit.name)
        LineEquations(model, formulation.reserves).add_flow(model.line[limit.name], limit)
    line = model.line[limit.name]
    flow = as_array([line.flow - limit.center_mw])
    response = as_array(line.response.values())[None]
    limited = within_ratings(flow, response, as_array([rating(model, limit)]))
    price = layout.prices.of_exceedance("line")
    add_cuts(model, line_rows(layout, np.array([number])).tolist(), limited, [price, price])


def add_cuts(model: Any, rows: Iterable[int], limited: Limited, prices: Iterable[float]) -> None:
    """Give each of some rows of the exposure its slots for cuts, and its term of the objective."""
    rows = list(rows)
    for k, a, b in zip(rows, *limited.rows(), strict=True):
        for c in range(SLOTS):
            model.cut_share[k, c] = 0
            model.cut_floor[k, c] = -np.inf
            below = model.cut_share[k, c] * b
            for j, a_j in zip(model.resources, a, strict=True):
                model.cut_error[k, c, j] = 0
                below += model.cut_error[k, c, j] * a_j
            model.cut[k, c] = model.cut_floor[k, c], model.mean_excess[k] - below, None
    model.expected_exceedance.expr += dot(prices, (model.mean_excess[k] for k in rows))


class AffineProgram:
    """The program on a first-stage `model`. It keeps the lines that earlier periods have needed."""

    def __init__(self, model: Any, formulation: Formulation) -> None:
        add_reserve_cuts(model, formulation)
        self._model = model
        self._formulation = formulation
        self._layout = formulation.layout
        self._lines: set[int] = set()
        self._compile()

    def _compile(self) -> None:
        self._compiled = CompiledOPF(self._model, self._formulation)
        self._compiled.paid_names.remove("expected_exceedance")  # It only estimates real time.

    def solve(self, search: Search) -> StochasticDispatch:
        """Add cuts and lines until the bound meets the true cost of a plan."""
        if self._compiled.compiled.is_current():
            self._compiled.refresh()
        else:
            self._compile()
        cuts = Cuts(self._layout, search.errors)
        cuts.monitor(self._lines)
        rated = set(range(len(self._layout.rated)))
        while not search.is_over:
            try:
                self._add_lines(self._round(search, cuts))
            except UnboundedError:  # Only lines may bound what a user has added.
                if rated <= self._lines:
                    raise
                self._add_lines(rated - self._lines)
        return search.result()

    def _round(self, search: Search, cuts: Cuts) -> set[int]:
        """Solve with the cuts so far, and add more where they miss the true cost.

        It returns the lines that are needed too: those that have a cut, or that the plan overloads.
        """
        optima = self._solve_with(search, cuts)
        plan = self._compiled.plan(optima.program, optima.x, optima.thetas, optima.blocks)
        cuts.monitor(AffineResponse(plan).limits.numbers.tolist())
        exposure = AffineResponse(plan, cuts.limits).of_period(0)
        excess = exposure.a @ search.errors.T + exposure.b[:, None]
        true_costs = exposure.price * excess.clip(0).mean(axis=1)
        paid = {name: float(cost[0]) for name, cost in plan.paid_costs.items()}
        cost = sum(paid.values()) + float(true_costs.sum())
        search.record(plan, float(optima.values()[0]), cost, paid, self._lines)
        if search.is_over:
            return set()

        missed = true_costs - exposure.price * cuts.estimate(exposure)
        is_worth_a_cut = missed > max(search.allowed_gap / len(missed), 1e-3 * missed.max())
        cuts.add(np.flatnonzero(is_worth_a_cut), exposure, excess)
        largest = np.where(cuts.used.any(axis=1), np.abs(excess).max(axis=1), -np.inf)
        on_lines = largest[2 * len(self._layout.providers) :].reshape(2, -1).max(axis=0)
        with_cuts = Loading(cuts.limits, on_lines[None], plan["ratings"][:, cuts.limits.rating])
        return worst_violations([at_forecast(plan), with_cuts], self._lines)

    def _add_lines(self, numbers: set[int]) -> None:
        for number in sorted(numbers):
            add_line(self._model, self._formulation, number)
        self._lines |= numbers
        if numbers:
            self._compile()

    def _solve_with(self, search: Search, cuts: Cuts) -> Optima:
        rows = np.searchsorted(cuts.rows, list(self._model.mean_excess))
        values = {
            "cut_error": cuts.error[rows],
            "cut_share": cuts.share[rows],
            "cut_floor": np.where(cuts.used[rows], 0, -np.inf),
        }
        theta = self._compiled.thetas(search.period, values)
        return search.solve(self._compiled, self._compiled.compiled.program(), theta)
