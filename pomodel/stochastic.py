"""The yardstick: a two-stage stochastic program with the robust OPF's affine recourse.

    min  energy + reserve + curtailment + Σₖ priceₖ · mean over i of [aₖ·ξᵢ + bₖ]⁺

It chooses the dispatch directly, with no set in between, so no set can cost less on those errors.
A variable for each row and scenario would be too many. Instead, for any subset S of N scenarios,

    mean of [aₖ·ξ + bₖ]⁺  ≥  aₖ · Σ_{i∈S} ξᵢ / N + bₖ · |S| / N,

with equality for the scenarios that exceed. Such cuts are added until the cost is exact.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel import model as opf
from pomodel.engine.compiled import CompiledBase, State
from pomodel.errors import InputError
from pomodel.explain.infeasibility import explain_infeasibility
from pomodel.exposure import Exposure
from pomodel.grid.system import Context, System
from sensitivity.errors import InfeasibleError, SolverError
from sensitivity.solve.checked import solve_holding
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.solvers import Solver, as_solver
from sensitivity.sparse import Array, Index

SLOTS = 32
"""Cuts per row. They are Params, so the model is compiled only when a line joins it."""

ROUNDS = 80


def stochastic_model(system: System, lines: list[str]) -> pyo.ConcreteModel:
    model = pyo.ConcreteModel("two-stage stochastic DC OPF")
    opf.declare_data(model, system)
    opf.declare_decisions(model, system)
    opf.add_balance(model, system)
    opf.add_generator_limits(model, system)
    opf.add_scheduled_costs(model, system)
    model.line = pyo.Block(lines)
    for name, block in model.line.items():
        opf.add_flow(block, model, system, name)
    rows = _exposure_rows(model, system)
    slots = range(len(rows)), range(SLOTS)
    model.cut_error = pyo.Param(*slots, model.resources, initialize=0, mutable=True, doc="Σξ/N")
    model.cut_share = pyo.Param(*slots, initialize=0, mutable=True, doc="|S|/N")
    model.cut_floor = pyo.Param(*slots, initialize=-np.inf, mutable=True, doc="0, or −∞ if unused")
    model.mean_excess = pyo.Var(slots[0], bounds=(0, None))

    @model.Constraint(*slots)
    def cut(_: Any, k: int, c: int) -> Any:
        _, a, b = rows[k]
        below = sum(model.cut_error[k, c, j] * a[j] for j in a) + model.cut_share[k, c] * b
        return model.cut_floor[k, c], model.mean_excess[k] - below, None

    prices = [system.prices.of_exceedance(kind) for kind, _, _ in rows]
    exceedance = sum(price * model.mean_excess[k] for k, price in enumerate(prices))
    scheduled = model.energy_cost + model.reserve_cost + model.curtailment_cost
    model.objective = pyo.Objective(expr=scheduled + exceedance)
    return model


def _exposure_rows(model: Any, system: System) -> list[tuple[str, dict[str, Any], Any]]:
    """(kind, aₖ, bₖ), in the order of `Exposure`."""
    sign, rows = opf.signs(system), []
    for kind, way, reserve in (("up", -1, model.reserve_up), ("down", 1, model.reserve_down)):
        for g in model.providers:
            a = {j: way * sign[j] * model.participation[g, j] for j in model.resources}
            rows.append((kind, a, -reserve[g]))
    for way in (1, -1):
        for name, line in model.line.items():
            a = {j: way * line.response[j] for j in model.resources}
            rows.append(("line", a, way * line.flow - model.line_limit_mw[name]))
    return rows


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
    """Solves the program per context, to a relative `tolerance`. Lines are screened."""

    def __init__(
        self, system: System, *, solver: str | Solver = "highs", tolerance: float = 1e-4
    ) -> None:
        self.system, self.solver, self.tolerance = system, as_solver(solver), tolerance
        self._compile(np.zeros(0, dtype=np.intp))

    def _compile(self, lines: Index) -> None:
        names = self.system.network.lines.index[self.system._rated[lines]]
        self.model = stochastic_model(self.system, list(names))
        self._compiled = CompiledBase(self.model, self.system, opf.SCHEDULED_COSTS)
        self._program, self._lines, physics = (
            self._compiled.compiler.program(),
            lines,
            self._compiled.physics,
        )
        self._rows = np.concatenate(
            [
                np.arange(physics.forward.start),
                physics.forward.start + lines,
                physics.backward.start + lines,
            ]
        )

    def solve(self, context: Context, errors_mw: Array) -> StochasticDispatch:
        """The best dispatch for equally likely `errors_mw` (scenarios × resources)."""
        context, errors = self.system.context(**vars(context)), np.asarray(errors_mw, dtype=float)
        if (
            errors.shape[1:] != (len(self.system.resources),)
            or not errors.size
            or not np.isfinite(errors).all()
        ):
            raise InputError("errors_mw must be finite, and scenarios by resources.")
        cuts, best = _Cuts(self.system, errors), None
        for _ in range(ROUNDS):
            optimum = self._solve_with(cuts, context)
            state = State(self._compiled, optimum.x, optimum.theta)
            exposure, forward = state.exposure, self._compiled.physics.forward
            excess = exposure.excess(errors).T
            true = exposure.price * excess.clip(0).mean(axis=1)
            costs = {name: optimum.value(name) for name in opf.SCHEDULED_COSTS}
            cost = sum(costs.values()) + float(true.sum())
            overloaded = exposure.b[forward.start :].reshape(2, -1).max(axis=0) > 1e-7
            if not overloaded.any() and (best is None or cost < best[0]):
                best = cost, costs, exposure
            allowed = self.tolerance * max(abs(cost), 1)
            if best is not None and best[0] - optimum.value() <= allowed:
                break
            missed = true - exposure.price * cuts.estimate(exposure)
            cuts.add(
                np.flatnonzero(missed > max(allowed / len(missed), 1e-3 * missed.max())),
                exposure,
                excess,
            )
            needed = overloaded | cuts.used[forward.start :].any(axis=1).reshape(2, -1).any(axis=0)
            lines = np.union1d(self._lines, np.flatnonzero(needed))
            if len(lines) > len(self._lines):
                self._compile(lines)
        if best is None:
            raise SolverError(
                f"The stochastic program still overloads lines after {ROUNDS} rounds."
            )
        return StochasticDispatch(optimum.value(), *best)

    def _solve_with(self, cuts: "_Cuts", context: Context) -> Optimum:
        compiled, rows = self._compiled, self._rows
        theta = compiled.theta(
            vars(context)
            | {
                "cut_error": cuts.error[rows],
                "cut_share": cuts.share[rows],
                "cut_floor": np.where(cuts.used[rows], 0, -np.inf),
            }
        )
        try:
            return solve_holding(
                self._program, theta, self.solver, np.zeros(self._program.n, bool)
            )[0]
        except InfeasibleError as error:
            raise explain_infeasibility(self.system, context, self._program, theta, error) from None


class _Cuts:
    """The cuts of every row of the exposure."""

    def __init__(self, system: System, errors: Array) -> None:
        providers, (count, size) = len(system._providers), errors.shape
        shape = 2 * (providers + len(system._rated)), SLOTS
        self._errors, self.error, self.share = errors, np.zeros((*shape, size)), np.zeros(shape)
        self._idle = np.zeros(shape, dtype=int)
        # A reserve that nothing else limits leaves this many scenarios uncovered.
        offers = system.reserve_prices.to_numpy()[system._providers]
        shares = [offers / max(system.prices.of_exceedance(kind), 1e-9) for kind in ("up", "down")]
        self._newsvendor = np.ceil(count * np.concatenate(shares)).clip(1, count).astype(int)
        directions = np.vstack([np.ones(size), np.eye(size)])[: SLOTS // 2] * system._sign
        for way, rows in ((-1, slice(0, providers)), (1, slice(providers, 2 * providers))):
            for slot, direction in enumerate(directions):
                sums, sizes = self._tail_sums(errors @ (way * direction)), self._newsvendor[rows]
                self.error[rows, slot], self.share[rows, slot] = sums[sizes - 1], sizes / count

    @property
    def used(self) -> Any:
        return self.share > 0

    def values(self, exposure: Exposure) -> Array:
        return np.einsum("kcj,kj->kc", self.error, exposure.a) + self.share * exposure.b[:, None]

    def estimate(self, exposure: Exposure) -> Array:
        """What the cuts make of each row's mean excess."""
        return self.values(exposure).max(axis=1).clip(0)

    def add(self, rows: Index, exposure: Exposure, excess: Array) -> None:
        """For each row, the exact cut and some beside it, in place of the stalest ones."""
        count = len(self._errors)
        # Dropping a cut that was tight a moment ago would let the solution return there.
        values = self.values(exposure)
        tight = values >= values.max(axis=1, keepdims=True).clip(0) - 1e-9
        self._idle = np.where(tight, 0, self._idle + 1)
        stalest = np.lexsort((values, -self._idle, self.used))
        for k in rows:
            sums, exceeding = self._tail_sums(excess[k]), int((excess[k] > 0).sum())
            other = self._newsvendor[k] if k < len(self._newsvendor) else exceeding // 12
            sizes = np.unique(np.clip([exceeding, exceeding // 3, 2 * exceeding, other], 1, count))
            slots = stalest[k, : len(sizes)]
            self._idle[k, slots] = -1
            self.error[k, slots], self.share[k, slots] = sums[sizes - 1], sizes / count

    def _tail_sums(self, excess: Array) -> Array:
        """Row n − 1 is Σξ / N over the n scenarios with the largest excess."""
        return np.cumsum(self._errors[np.argsort(-excess)], axis=0) / len(excess)
