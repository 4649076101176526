"""The search for whole values of a model's binary variables.

The relaxation gives a bound, and a dive from it a first solution. If that is not near enough to the
bound, a MILP solver takes over. Both only propose values. Each proposal is then fixed, and the rest
is solved with constraint generation and checked like any other solution.
"""

import time
from typing import NamedTuple, Protocol

import numpy as np

from sensitivity.compile.program import OBJECTIVE, Program
from sensitivity.errors import InfeasibleError
from sensitivity.solve.generation import LazyModel, solve_with_generation
from sensitivity.solve.milp import dive, propose, with_columns, with_tangents
from sensitivity.solve.optima import Optima
from sensitivity.solve.solvers import Solver
from sensitivity.solve.solvers.method import Limits, Milp
from sensitivity.solve.warm_start import WarmStart
from sensitivity.sparse import Array, Index, Mask, Triplets

MAX_DIVES = 3
DIVE_SHARE = 1e-4
"""A step of a dive that adds less than this share to the cost is taken without trying the other."""


class Binaries(NamedTuple):
    """A table of binary variables, by the positions in θ of their `lower` and `upper` bounds.

    The first rows have `sizes`, which say how much each matters, and a dive decides those. The
    others are implied: they may stay fractional for as long as that changes nothing.
    """

    lower: Index
    upper: Index
    sizes: Array


class MixedIntegerModel(LazyModel, Protocol):
    """A model whose binary variables are continuous, with parameters for their bounds."""

    @property
    def binaries(self) -> Binaries: ...

    def binary_columns(self, program: Program) -> Index:
        """Return the table of the binary variables' columns in a program."""

    def implied(self, optima: Optima) -> tuple[Array, Mask]:
        """Return the values that a solution implies for the last rows, and which must be fixed."""


class IntegerSearch:
    """The search at one θ. It solves the relaxation at once, and `run` does the rest.

    Attributes:
        relaxed: The solution of the relaxation, or the reason why it has none.
        best: The cheapest whole solution so far.
        timed_out: Whether the search ran out of time.
        is_infeasible: Whether the MILP solver has proved that there is no whole solution.
    """

    def __init__(
        self,
        model: MixedIntegerModel,
        theta: Array,
        solver: Solver,
        start: WarmStart,
        gap: float,
        seconds: float,
    ) -> None:
        self._model = model
        self._theta = theta
        self._solver = solver
        self._start = start
        self._limits = Limits(gap, seconds)
        self._lower = theta[model.binaries.lower]
        self._upper = theta[model.binaries.upper]
        self._decided = slice(len(model.binaries.sizes))
        self._implied = slice(len(model.binaries.sizes), None)
        self.relaxed = self._solve(self._lower, self._upper)
        self.best: Optima | None = None
        self.timed_out = False
        self.is_infeasible = False
        self._bound = float(self.relaxed.values()[0])
        self._solutions = [self.relaxed]
        self._proposed: set[bytes] = set()

    @property
    def has_a_choice(self) -> bool:
        """Whether the bounds leave any of the first rows open."""
        return bool((self._lower != self._upper)[self._decided].any())

    @property
    def gap(self) -> float:
        """The largest share of the best solution's cost that another could save."""
        if self.best is None:
            return np.inf
        cost = float(self.best.values()[0])
        return max(cost - self._bound, 0) / max(abs(cost), 1e-6)

    def run(self) -> None:
        """Search until the gap is proved, the time is up, or there is nothing more to try."""
        deadline = time.monotonic() + self._limits.seconds
        for _ in range(MAX_DIVES):
            blocks = self._start.blocks
            self._dive()
            if self._is_near() or self._start.blocks == blocks:  # Else the dive lacked some blocks.
                break
        while not (self._is_near() or self.timed_out):
            if not self._branch(deadline - time.monotonic()):
                break

    def nearest(self, rows: Index) -> Optima | None:
        """Solve with the whole values that violate these `rows` of `program` the least."""
        milp = self._milp()
        count = 2 * len(rows)
        signs = np.repeat([1.0, -1.0], len(rows))
        slack = Triplets(np.tile(rows, 2), np.arange(count), signs, (milp.qp.m, count))
        elastic = Milp(with_columns(milp.qp, slack), milp.integers, 0.0)
        values = propose(elastic, self._solver, Limits(0.01, self._limits.seconds)).values
        if values is None:
            return None
        table = values.round().reshape(self._lower.shape)
        return self._solve(table, table)

    @property
    def program(self) -> Program:
        """The program with all blocks that have been needed so far."""
        return self._model.program([self._start.blocks])

    def _is_near(self) -> bool:
        return self.gap <= self._limits.gap + 1e-9

    def _solve(self, lower: Array, upper: Array) -> Optima:
        """Solve with the binaries within these bounds, going on from the last solve."""
        theta = self._theta.copy()
        theta[self._model.binaries.lower] = lower
        theta[self._model.binaries.upper] = upper
        optima = solve_with_generation(self._model, theta[None], self._solver, [self._start])
        basis_before = (
            self._start if 0 not in optima.bases else optima.warm_start(0, optima.blocks[0])
        )
        self._start = basis_before._replace(blocks=optima.blocks[0])
        return optima

    def _dive(self) -> None:
        if not self.has_a_choice:
            self._try(self._lower, self._upper, self.relaxed if self.best is None else None)
            return
        program = self.program
        qp = self._milp().qp
        basis = None
        if qp.n == program.n and self._start.basis is not None:
            basis = program.basis_from(self._start.layout, self._start.basis)
        columns = self._model.binary_columns(program)[self._decided]
        sizes = self._model.binaries.sizes
        values = dive(qp, columns, sizes, DIVE_SHARE * abs(self._bound), basis)
        if values is not None:
            lower = np.vstack([values, self._lower[self._implied]])
            upper = np.vstack([values, self._upper[self._implied]])
            self._try(lower, upper)

    def _branch(self, seconds: float) -> bool:
        """Ask the MILP solver, and return whether it has new values."""
        if seconds <= 0:
            self.timed_out = True
            return False
        start = None if self.best is None else self._whole_values(self.best).ravel()
        found = propose(self._milp(), self._solver, Limits(self._limits.gap, seconds), start)
        self._bound = max(self._bound, found.bound)
        self.timed_out = found.timed_out
        self.is_infeasible = found.is_infeasible
        if found.values is None:
            return False
        table = found.values.round().reshape(self._lower.shape) + 0.0
        if table.tobytes() in self._proposed:
            return False
        self._proposed.add(table.tobytes())
        self._try(table, table)
        return True

    def _try(self, lower: Array, upper: Array, optima: Optima | None = None) -> None:
        """Solve within these bounds, fix any implied binaries that need it, and keep the best."""
        if optima is None:
            optima = self._solve(lower, upper)
        while not optima.errors:
            values, must_fix = self._model.implied(optima)
            if not must_fix.any():
                self._solutions.append(optima)
                if self.best is None or optima.values()[0] < self.best.values()[0]:
                    self.best = optima
                return
            lower = lower.copy()
            upper = upper.copy()
            np.copyto(lower[self._implied], values, where=must_fix)
            np.copyto(upper[self._implied], values, where=must_fix)
            optima = self._solve(lower, upper)
        if not isinstance(optima.errors[0], InfeasibleError):
            raise optima.errors[0]

    def _whole_values(self, optima: Optima) -> Array:
        columns = self._model.binary_columns(optima.program)[self._decided]
        return np.vstack([optima.x[0, columns].round(), self._model.implied(optima)[0]])

    def _milp(self) -> Milp:
        program = self.program
        atoms = program.parameters.atoms(self._theta)
        constant = program.function(OBJECTIVE).value(np.zeros(program.n), atoms)
        touching = [_squared_variables(optima) for optima in self._solutions]
        qp = with_tangents(program.at(atoms), touching)
        return Milp(qp, self._model.binary_columns(program).ravel(), constant)


def _squared_variables(optima: Optima) -> Array:
    """Return the values of the variables that are squared in the objective."""
    curvature = optima.scaled.qp.take(0).P.diagonal()
    return optima.x[0, np.flatnonzero(curvature)]
