"""Solve with few lines and few reserve providers, then prove that the others do not matter.

A line outside the model is checked against its robust loading. A provider that is held at zero
reserve is checked by its reduced costs. Both lists only grow, so the loop ends.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pomodel.compiled import CompiledModel
from pomodel.exposure import Decisions, Exposure
from pomodel.infeasibility import explain_infeasibility
from pomodel.sets import UncertaintySet
from pomodel.system import Context
from sensitivity.checked import solve_holding
from sensitivity.errors import InfeasibleError
from sensitivity.optimum import Optimum
from sensitivity.solvers import Solver
from sensitivity.sparse import Array, Index, Mask

OVERLOAD_MW = 1e-7
LINES_PER_ROUND = 5
PROVIDERS_PER_ROUND = 12


class Screen(NamedTuple):
    """The lines to monitor and the providers to free at first. It affects speed, not results."""

    lines: tuple[int, ...] = ()
    providers: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Screened:
    """A solution of the whole problem. `overload` is each rated line's worst loading − limit."""

    optimum: Optimum
    decisions: Decisions
    flows: Array
    exposure: Exposure
    overload: Array
    monitored: Mask
    failures: tuple[str, ...]

    def needed(self, margin_mw: float = 1e-5) -> Screen:
        """The lines within `margin_mw` of their limit, and the providers that take part."""
        lines = np.flatnonzero(self.overload > -margin_mw)
        providers = np.flatnonzero(self.decisions.participation.any(axis=1))
        return Screen(tuple(lines.tolist()), tuple(providers.tolist()))


def solve_screened(
    compiled: CompiledModel,
    solver: Solver,
    context: Context,
    uncertainty: UncertaintySet,
    start: Screen,
) -> Screened:
    theta = compiled.theta(context, uncertainty)
    limits = theta[compiled.positions["line_limit_mw"]]
    monitored = compiled.built_in.copy()
    monitored[list(start.lines)] = True
    free = _first_providers(compiled, theta, start)
    failures: tuple[str, ...] = ()
    while True:
        program = compiled.program(tuple(np.flatnonzero(monitored & ~compiled.built_in).tolist()))
        held = np.zeros(program.n, dtype=bool)
        held[: len(compiled.owner)] = ~np.append(free, True)[compiled.owner]
        try:
            optimum, urge = solve_holding(program, theta, solver, held)
        except InfeasibleError as error:
            raise explain_infeasibility(compiled.system, context, program, theta, error) from None
        failures += optimum.failures
        decisions = compiled.decisions(optimum.x, theta)
        flows = compiled.physics.flows(decisions, context)
        exposure = compiled.physics.exposure(decisions, flows, limits)
        overload = _overload(exposure.a[compiled.physics.forward], flows[compiled.system._rated, 0],
                             limits, uncertainty)  # fmt: skip
        excess = np.where(monitored, 0, overload - OVERLOAD_MW)
        lines = _worst(excess / limits, max(LINES_PER_ROUND, int(monitored.sum()) // 2))
        eager = np.zeros(len(free) + 1)
        np.maximum.at(eager, compiled.owner, urge[: len(compiled.owner)])
        providers = _worst(eager[:-1], max(PROVIDERS_PER_ROUND, int(free.sum())))
        if not len(lines) and not len(providers):
            return Screened(optimum, decisions, flows, exposure, overload, monitored, failures)
        monitored[lines], free[providers] = True, True


def _overload(response: Array, flow: Array, limits: Array, uncertainty: UncertaintySet) -> Array:
    """A set need not hold ξ = 0, so the base flow is checked too."""
    robust = np.abs(flow + response @ uncertainty.center_mw) + uncertainty.spread(response)
    return np.maximum(robust, np.abs(flow)) - limits


def _worst(scores: Array, count: int) -> Index:
    positive = np.flatnonzero(scores > 0)
    return positive[np.argsort(-scores[positive], kind="stable")[:count]]


def _first_providers(compiled: CompiledModel, theta: Array, start: Screen) -> Mask:
    """Those of `start`, or else the cheapest. A small system frees all of them."""
    offers = theta[compiled.positions["reserve_price"]]
    system = compiled.system
    island = system.network._power_flow.island
    free = np.full(len(offers), len(offers) <= PROVIDERS_PER_ROUND or island.any())
    free[list(start.providers) or np.argsort(offers, kind="stable")[:PROVIDERS_PER_ROUND]] = True
    return free
