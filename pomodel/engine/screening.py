"""Solve the robust OPF with few lines and few generators, and prove that no other matters.

A line outside the model is checked against its robust loading. A generator that is held out of the
solve is checked by its reduced costs. Those that fail by the most join, so the model only grows,
and the loop ends. This pays because at an optimum few lines bind and few generators hold reserve.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pomodel.engine.compiled import CompiledOPF, RobustState
from pomodel.engine.generators import PROVIDERS_PER_ROUND, Holding, OutputLimits
from pomodel.engine.lines import Lines, Loading, screen_lines
from pomodel.explain.infeasibility import explain_infeasibility
from pomodel.network.layout import Layout
from sensitivity.compile.program import Program
from sensitivity.errors import InfeasibleError
from sensitivity.solve.checked import Guess, solve_checked
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.solvers import Solver
from sensitivity.sparse import Array, Mask, Sides

BINDING_MW = 1e-5
FEW_VARIABLES = 200
MANY_LINES = 30

Slopes = tuple[Array, Array]
"""The derivatives ∂/∂x and ∂/∂φ of a loss."""


class Screen(NamedTuple):
    """The lines to monitor and the providers to free at first. It affects speed, not results.

    A `guess` is a similar context's solution in the model with exactly these lines. `pins` has −1
    or +1 for each generator that is to be pinned at its lowest or highest output, and else 0.
    `basis` marks what was basic in the main model, if the simplex method solved it.
    """

    lines: tuple[int, ...] = ()
    providers: tuple[int, ...] = ()
    guess: Guess | None = None
    pins: Sides | None = None
    basis: Mask | None = None


@dataclass(frozen=True, eq=False)
class Solved:
    """The robust OPF at one θ with the `monitored` lines, and all that was used to solve it."""

    compiled: CompiledOPF
    solver: Solver
    optimum: Optimum
    state: RobustState
    monitored: Lines
    failures: tuple[str, ...]
    is_settled: bool

    @property
    def loadings(self) -> list[Loading]:
        return [self.state.loading]

    @cached_property
    def binding(self) -> Lines:
        """The limits that are reached, but for outages that only repeat a line's own limit."""
        watched, overload, _ = self.state.loading
        reached = watched.take(overload > -BINDING_MW)
        is_pair = reached.numbers >= len(self.compiled.layout.rated)
        repeats = set(reached.numbers[is_pair & (np.abs(reached.factor) < 1e-9)].tolist())
        return frozenset(reached.numbers.tolist()) - (repeats - self.monitored)

    def costs(self) -> dict[str, float]:
        """Each term of the objective."""
        return {name: self.optimum.value(name) for name in self.compiled.cost_names}

    @property
    def unmet_losses(self) -> Mapping[str, float]:
        """The MW by which the loss of each unit is not secured. Only a horizon has any."""
        return {}

    def with_costs(self, slopes: Slopes, on_costs: Mapping[str, float]) -> Slopes:
        """Those of a loss that also adds compiled costs with these weights."""
        (slope, atom_slope), optimum = slopes, self.optimum
        for name, weight in on_costs.items():
            slope = slope + weight * optimum.slope(name)
            atom_slope = atom_slope + weight * optimum.atom_slope(name)
        return slope, atom_slope

    def set_gradient(self, slopes: Slopes) -> dict[str, Array]:
        """The gradient of a loss with respect to each field of the set, by one adjoint solve."""
        return self.compiled.set_fields(self.optimum.total_gradient(*slopes))

    @cached_property
    def needed(self) -> Screen:
        """The lines and the generators at their limits, and the providers that take part.

        A small problem passes on its solution instead, which often proves optimal next time too.
        """
        outputs = self.state.outputs
        shares = outputs.participation
        if len(self.optimum.x) <= FEW_VARIABLES and len(shares) <= PROVIDERS_PER_ROUND:
            x, y, side = self._on_binding_lines()
            guess = Guess(x.round(3), y.round(3), side)
            return Screen(tuple(sorted(self.binding & self.monitored)), (), guess)
        takes_part = shares.sum(axis=1) + outputs.reserve_up + outputs.reserve_down > 0
        pins = self.compiled.generators.firmly_at_limit(
            self.optimum, output_limits(self.compiled, self.optimum.theta)
        )
        lines, providers = tuple(sorted(self.binding)), tuple(np.flatnonzero(takes_part).tolist())
        return Screen(lines, providers, None, pins, _main_basis(self.optimum))

    def binding_only(self) -> tuple[Optimum, Lines]:
        """The same optimum in a model with just the lines that bind, and which those are.

        On any other line, t is not unique, and the KKT system would show the path of the screening.
        """
        kept = self.compiled.built_in | self.binding
        program, theta = self.compiled.program(kept), self.optimum.theta
        if kept - self.monitored:  # At its limit, yet never overloaded on the way.
            return solve_checked(program, theta, self.solver), kept
        x, y, _ = self._on_binding_lines()
        optimum = solve_checked(program, theta, self.solver, Guess(x, y))
        return replace(optimum, solver=self.optimum.solver), kept

    def _on_binding_lines(self) -> Guess:
        """The solution without the other monitored lines, whose variables are not unique."""
        optimum = self.optimum
        screened = sorted(self.monitored - self.compiled.built_in)
        kept = optimum.program.members(np.array([k in self.binding for k in screened], dtype=bool))
        return Guess(optimum.x[kept[optimum.program.m :]], optimum.y[kept], optimum.kkt.side[kept])


def solve_screened(compiled: CompiledOPF, solver: Solver, theta: Array, start: Screen) -> Solved:
    """A solution of the whole problem."""
    rounds = _Rounds(compiled, solver, theta, start)
    monitored = compiled.built_in.union(k for k in start.lines if k < compiled.layout.limits.count)
    solved = screen_lines(rounds, monitored, compiled.layout.limits)
    solved.state.check_physics()
    return solved


class _Rounds:
    """Each call solves with the generators that are free so far, and frees any that would pay."""

    def __init__(self, compiled: CompiledOPF, solver: Solver, theta: Array, start: Screen) -> None:
        self._compiled, self._solver, self._theta = compiled, solver, theta
        offers = theta[compiled.positions["reserve_price"]]
        reserve_mw = np.sum(compiled.set_at(theta).reach(compiled.layout.sign[None]))
        self._holding = Holding(
            compiled.generators,
            offers,
            output_limits(compiled, theta),
            start.providers,
            start.pins,
            reserve_mw,
        )
        self._guess, self._basis = start.guess, start.basis
        self._failures: tuple[str, ...] = ()

    def __call__(self, monitored: Lines) -> Solved:
        compiled, theta = self._compiled, self._theta
        if _is_quicker_in_angles(monitored, compiled.layout):
            compiled = compiled.with_angles
            self._holding.free_all()  # Providers are then a small part, not worth another solve.
        program = compiled.program(monitored)
        basis = _with_lines(self._basis, program)
        holds = self._holding.holds(compiled.generators, program)
        holds = (hold._replace(basis=basis) for hold in holds)
        try:
            optimum = solve_checked(program, theta, self._solver, self._guess, holds)
        except InfeasibleError as error:
            raise explain_infeasibility(compiled, program, theta, error) from None
        self._guess, self._basis = None, _main_basis(optimum)
        self._failures += optimum.failures
        is_settled = not self._holding.release(compiled.generators, optimum.savings)
        state = RobustState(compiled, optimum.x, theta, optimum.atoms)
        return Solved(compiled, self._solver, optimum, state, monitored, self._failures, is_settled)


def output_limits(compiled: CompiledOPF, theta: Array) -> OutputLimits:
    return compiled.value("pmin_mw", theta), compiled.value("pmax_mw", theta)


def _main_basis(optimum: Optimum) -> Mask | None:
    return None if optimum.basis is None else optimum.basis[optimum.program.is_main]


def _with_lines(main_basis: Mask | None, program: Program) -> Mask | None:
    """The rows of the lines start as basic. The basis of another kind of model is of no use."""
    if main_basis is None or len(main_basis) != program.is_main.sum():
        return None
    basis = np.repeat([True, False], [program.m, program.n])
    basis[program.is_main] = main_basis
    return basis


def _is_quicker_in_angles(monitored: Lines, layout: Layout) -> bool:
    """With outages, a set far wider than the grid can secure brings very many limits in."""
    most = max(MANY_LINES, len(layout.network.buses) // 2)
    return layout.limits.has_outages and len(monitored) > most and not layout.power_flow.has_ties
