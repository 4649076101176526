"""Solve with few lines and few reserve providers, then prove that the others do not matter.

A line outside the model is checked against its robust loading. A provider that is held at zero
reserve is checked by its reduced costs. Both lists only grow, so the loop ends.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pomodel.engine.compiled import CompiledModel, RobustState
from pomodel.explain.infeasibility import explain_infeasibility
from sensitivity.compile.program import Program
from sensitivity.errors import InfeasibleError
from sensitivity.solve.checked import Guess, solve_from, solve_holding, solve_near, solve_program
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.solvers import Solver
from sensitivity.sparse import Array, Index, Mask

OVERLOAD_MW = 1e-7
BINDING_MW = 1e-5
LINES_PER_ROUND = 5
PROVIDERS_PER_ROUND = 12
SMALL = 200


class Screen(NamedTuple):
    """The lines to monitor and the providers to free at first. It affects speed, not results.

    A `guess` is a similar context's solution in the model with exactly these lines.
    """

    lines: tuple[int, ...] = ()
    providers: tuple[int, ...] = ()
    guess: Guess | None = None


@dataclass(frozen=True, eq=False)
class Screened:
    """A solution of the whole problem."""

    optimum: Optimum
    state: RobustState
    monitored: Mask
    failures: tuple[str, ...]
    built_in: Mask

    @property
    def binding(self) -> Mask:
        return self.state.overload > -BINDING_MW

    def needed(self) -> Screen:
        """The lines at their limit, and the providers that take part.

        A small problem passes on its solution instead, which often proves optimal next time too.
        """
        shares = self.state.decisions.participation
        if len(self.optimum.x) <= SMALL and len(shares) <= PROVIDERS_PER_ROUND:
            lines, (x, y, side) = self.binding & self.monitored, self.on_binding_lines()
            return Screen(
                tuple(lines.nonzero()[0].tolist()), (), Guess(x.round(3), y.round(3), side)
            )
        providers = np.flatnonzero(shares.any(axis=1))
        return Screen(tuple(self.binding.nonzero()[0].tolist()), tuple(providers.tolist()))

    def on_binding_lines(self) -> Guess:
        """The solution without the other monitored lines, whose variables are not unique."""
        optimum = self.optimum
        kept = optimum.program.members(self.binding[self.monitored & ~self.built_in])
        return Guess(optimum.x[kept[optimum.program.m :]], optimum.y[kept], optimum.kkt.side[kept])


def solve_screened(
    compiled: CompiledModel, solver: Solver, theta: Array, start: Screen
) -> Screened:
    monitored = compiled.built_in.copy()
    monitored[list(start.lines)] = True
    free = _first_providers(compiled, theta, start)
    failures: tuple[str, ...] = ()
    guess = start.guess
    while True:
        program = compiled.program(monitored)
        warm = guess and solve_from(program, theta, guess)
        optimum, urge = (
            (warm, np.zeros(program.n)) if warm else _solve(compiled, program, theta, solver, free)
        )
        guess = None
        failures += optimum.failures
        state = compiled.state(optimum.x, theta)
        excess = np.where(monitored, 0, state.overload - OVERLOAD_MW) / state.limits
        lines = _worst(excess, max(LINES_PER_ROUND, int(monitored.sum()) // 2))
        eager = np.zeros(len(free) + 1)
        np.maximum.at(eager, compiled.owner, urge[: len(compiled.owner)])
        providers = _worst(eager[:-1], max(PROVIDERS_PER_ROUND, int(free.sum())))
        if not len(lines) and not len(providers):
            return Screened(optimum, state, monitored, failures, compiled.built_in)
        monitored[lines], free[providers] = True, True


def _solve(
    compiled: CompiledModel, program: Program, theta: Array, solver: Solver, free: Mask
) -> tuple[Optimum, Array]:
    held = np.zeros(program.n, dtype=bool)
    held[: compiled.size] = ~np.append(free, True)[compiled.owner]
    try:
        return solve_holding(program, theta, solver, held, compiled.has_auxiliaries)
    except InfeasibleError as error:
        context = compiled.context(theta)
        raise explain_infeasibility(compiled.system, context, program, theta, error) from None


def binding_only(compiled: CompiledModel, solver: Solver, solved: Screened) -> tuple[Optimum, Mask]:
    """The same optimum in a model with just the lines that bind, and which those are.

    On any other line, t is not unique, and the KKT system would show the path of the screening.
    """
    kept = compiled.built_in | solved.binding
    old, program = solved.optimum, compiled.program(kept)
    if (kept & ~solved.monitored).any():  # At its limit, yet never overloaded on the way.
        return solve_program(program, old.theta, solver), kept
    x, y, _ = solved.on_binding_lines()
    return replace(solve_near(program, old.theta, solver, x, y), solver=old.solver), kept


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
