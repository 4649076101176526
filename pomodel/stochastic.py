"""The yardstick: a two-stage stochastic program with the robust OPF's affine recourse.

    min  energy + reserve + curtailment + Σₖ priceₖ · mean over i of [aₖ·ξᵢ + bₖ]⁺

It chooses the dispatch directly, with no set in between, so no set can cost less on those errors.
A variable for each row and scenario would be too many. Instead, for any subset S of N scenarios,

    mean of [aₖ·ξ + bₖ]⁺  ≥  aₖ · Σ_{i∈S} ξᵢ / N + bₖ · |S| / N,

with equality for the scenarios that exceed. Such cuts are added until the cost is exact.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pomodel.algebra import as_array, dot
from pomodel.engine.compiled import CompiledModel
from pomodel.engine.cuts import SLOTS, Cuts
from pomodel.engine.lines import OVERLOAD_MW, screen_lines
from pomodel.engine.objective import NOT_PAID
from pomodel.engine.state import State
from pomodel.errors import InputError
from pomodel.explain.infeasibility import explain_infeasibility
from pomodel.exposure import Exposure, Limited, exceedance_prices, within_ratings, within_reserves
from pomodel.grid.layout import Layout
from pomodel.grid.resources import Context
from pomodel.grid.system import System, layout_of
from pomodel.model import first_stage
from pomodel.opf import RobustOPF, check_unedited, checked_context
from pomodel.physics import add_flow, moves
from sensitivity.compile.compiler import active_objective
from sensitivity.errors import InfeasibleError
from sensitivity.solve.checked import solve_checked
from sensitivity.solve.holding import Hold
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.solvers import Solver, as_solver
from sensitivity.sparse import Array, Mask

ROUNDS = 80


def stochastic_model(robust: Any, layout: Layout) -> pyo.ConcreteModel:
    """The first stage of a robust model, with cuts for its reserves.

    `add_line` adds the cuts of a line. Rows are numbered as in `Exposure`.
    """
    model = first_stage(robust, "two-stage stochastic DC OPF")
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
    add_cuts(model, layout, range(2 * len(up)), within_reserves(move, up, down))
    return model


def add_line(model: Any, layout: Layout, rated: int) -> None:
    name = layout.rated_names[rated]
    if name not in model.line:
        model.line.index_set().add(name)
        add_flow(model.line[name], model, layout, name)
    line, limit = model.line[name], as_array([model.line_limit_mw[name]])
    limited = within_ratings(as_array([line.flow]), as_array(line.response.values())[None], limit)
    forward = 2 * len(model.providers) + rated
    add_cuts(model, layout, [forward, forward + len(layout.rated)], limited)


def add_cuts(model: Any, layout: Layout, rows: Iterable[int], limited: Limited) -> None:
    rows = list(rows)
    for k, a, b in zip(rows, *limited.rows(), strict=True):
        for c in range(SLOTS):
            model.cut_share[k, c], model.cut_floor[k, c] = 0, -np.inf
            below = model.cut_share[k, c] * b
            for j, a_j in zip(model.resources, a, strict=True):
                model.cut_error[k, c, j] = 0
                below += model.cut_error[k, c, j] * a_j
            model.cut[k, c] = model.cut_floor[k, c], model.mean_excess[k] - below, None
    prices = exceedance_prices(layout)[rows]
    model.expected_exceedance.expr += dot(prices, (model.mean_excess[k] for k in rows))


@dataclass(frozen=True, eq=False)
class StochasticDispatch:
    """No dispatch has a mean operating cost under `lower_bound` on the scenarios; in $/h.

    This one has `operating_cost` there. `costs` splits the part that is paid ahead of time.
    """

    lower_bound: float
    operating_cost: float
    costs: dict[str, float]
    exposure: Exposure


class StochasticOPF:
    """Solves the program per context, to a relative `tolerance`. Lines are screened.

    `system` may be a `RobustOPF`. The program then starts from a copy of its model, with all that
    you have added to it.
    """

    def __init__(
        self, system: System | RobustOPF, *, solver: str | Solver = "highs", tolerance: float = 1e-4
    ) -> None:
        self._opf = system if isinstance(system, RobustOPF) else RobustOPF(system)
        check_unedited(self._opf)
        self.system, self.solver, self.tolerance = self._opf.system, as_solver(solver), tolerance
        self._layout = layout_of(self.system)
        self.model = stochastic_model(self._opf.model, self._layout)
        self._lines = np.zeros(len(self._layout.rated), dtype=bool)
        self._compiled: CompiledModel | None = None

    def solve(self, context: Context, errors_mw: Array) -> StochasticDispatch:
        """The best dispatch for equally likely `errors_mw` (scenarios × resources)."""
        check_unedited(self._opf)
        context = checked_context(self.system, context)
        errors = checked_errors(errors_mw, len(self.system.resources))
        if self._compiled is not None and self._compiled.fingerprint.matches():
            self._compiled.refresh()
        else:
            self._compiled = None
        search = _Search(Cuts(self._layout, errors), errors)
        last = screen_lines(partial(self._round, context, search), self._lines)
        assert search.best is not None
        return StochasticDispatch(last.lower_bound, *search.best)

    def _round(self, context: Context, search: "_Search", monitored: Mask) -> "_Round":
        """Solve with the cuts so far, and add cuts where they miss the true cost."""
        compiled, cuts = self._compile(monitored), search.cuts
        optimum = self._solve_with(compiled, cuts, context)
        state = State(compiled.readout, optimum.x, optimum.atoms)
        state.check_physics()
        exposure, reserves = state.exposure, 2 * len(self._layout.providers)
        excess = exposure.excess(search.errors).T
        true = exposure.price * excess.clip(0).mean(axis=1)
        unpaid = (*NOT_PAID, "expected_exceedance")
        costs = {name: optimum.value(name) for name in compiled.cost_names if name not in unpaid}
        cost = sum(costs.values()) + float(true.sum())
        overload = exposure.b[reserves:].reshape(2, -1).max(axis=0)
        if not (overload[~monitored] > OVERLOAD_MW).any() and cost < search.cost:
            search.best = cost, costs, exposure

        search.rounds += 1
        allowed = self.tolerance * max(abs(cost), 1)
        is_settled = search.cost - optimum.value() <= allowed or search.rounds >= ROUNDS
        if not is_settled:
            missed = true - exposure.price * cuts.estimate(exposure)
            worth_a_cut = missed > max(allowed / len(missed), 1e-3 * missed.max())
            cuts.add(np.flatnonzero(worth_a_cut), exposure, excess)
            # A line with a cut is needed too, even if its base flow is within its limit.
            largest = np.where(cuts.used.any(axis=1), excess.max(axis=1), -np.inf)
            overload = np.maximum(overload, largest[reserves:].reshape(2, -1).max(axis=0))
        return _Round(optimum.value(), overload, state.outputs.limits, is_settled)

    def _compile(self, monitored: Mask) -> CompiledModel:
        for rated in np.flatnonzero(monitored & ~self._lines).tolist():
            add_line(self.model, self._layout, rated)
            self._compiled = None
        self._lines = monitored
        if self._compiled is None:
            empty = self._opf.set_type.zero(len(self.system.resources))
            self._compiled = CompiledModel(self.model, self._layout, empty)
            self._program = self._compiled.compiler.program()
        return self._compiled

    def _solve_with(self, compiled: CompiledModel, cuts: Cuts, context: Context) -> Optimum:
        rows, program = list(self.model.mean_excess), self._program
        values = {
            "cut_error": cuts.error[rows],
            "cut_share": cuts.share[rows],
            "cut_floor": np.where(cuts.used[rows], 0, -np.inf),
        }
        theta = compiled.theta(vars(context) | values)
        nothing = Hold(np.zeros(program.n, dtype=bool))  # This still leaves out the unused cuts.
        try:
            return solve_checked(program, theta, self.solver, hold=nothing)
        except InfeasibleError as error:
            raise explain_infeasibility(compiled, program, theta, error) from None


def checked_errors(errors_mw: Any, resources: int) -> Array:
    errors = np.asarray(errors_mw, dtype=float)
    if errors.shape[1:] != (resources,) or not errors.size or not np.isfinite(errors).all():
        raise InputError("errors_mw must be finite, and scenarios by resources.")
    return errors


@dataclass
class _Search:
    """One context's cuts, and its best dispatch so far as (operating cost, costs, exposure)."""

    cuts: Cuts
    errors: Array
    rounds: int = 0
    best: tuple[float, dict[str, float], Exposure] | None = None

    @property
    def cost(self) -> float:
        return np.inf if self.best is None else self.best[0]


class _Round(NamedTuple):
    lower_bound: float
    overload: Array
    limits: Array
    is_settled: bool
