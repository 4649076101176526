"""Solve with few lines and few reserve providers, then prove that the others do not matter.

A line outside the model is checked against its robust loading. A provider that is held at zero
reserve is checked by its reduced costs. Both lists only grow, so the loop ends.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pomodel.compiled import CompiledModel, RobustState
from pomodel.infeasibility import explain_infeasibility
from sensitivity.checked import Guess, solve_from, solve_holding, solve_near, solve_program
from sensitivity.errors import InfeasibleError
from sensitivity.optimum import Optimum
from sensitivity.program import Program
from sensitivity.solvers import Solver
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
    all_free: bool
    failures: tuple[str, ...]

    def needed(self) -> Screen:
        """The lines at their limit, and the providers that take part.

        A small problem passes on its whole solution, which often proves optimal next time too.
        """
        optimum = self.optimum
        if len(optimum.x) <= SMALL and self.all_free:
            guess = Guess(optimum.x.round(3), optimum.y.round(3), optimum.kkt.side)
            return Screen(tuple(self.monitored.nonzero()[0].tolist()), (), guess)
        lines = np.flatnonzero(self.state.overload > -BINDING_MW)
        providers = np.flatnonzero(self.state.decisions.participation.any(axis=1))
        return Screen(tuple(lines.tolist()), tuple(providers.tolist()))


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
            return Screened(optimum, state, monitored, len(free) <= PROVIDERS_PER_ROUND, failures)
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
    kept = compiled.built_in | (solved.state.overload > -BINDING_MW)
    old, program = solved.optimum, compiled.program(kept)
    if (kept & ~solved.monitored).any():  # At its limit, yet never overloaded on the way.
        return solve_program(program, old.theta, solver), kept
    places = {
        id(each): k for k, each in enumerate([*old.program.constraints, *old.program.variables])
    }
    moved = np.array([places[id(each)] for each in (*program.constraints, *program.variables)], int)
    x = old.x[moved[program.m :] - old.program.m]
    return replace(solve_near(program, old.theta, solver, x, old.y[moved]), solver=old.solver), kept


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
