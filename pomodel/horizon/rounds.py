"""Solve the periods of a horizon as one program, with ever more lines and losses of units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pomodel.engine.compiled import CompiledOPF
from pomodel.engine.lines import Lines
from pomodel.engine.screening import Screen
from pomodel.horizon.compiled import columns_in, compiled_ties
from pomodel.horizon.conflicts import explain_conflict
from pomodel.horizon.data import HorizonData, Past
from pomodel.horizon.solved import SolvedHorizon
from pomodel.horizon.watch import Watch
from pomodel.network.resources import Context
from pomodel.sets import UncertaintySet
from sensitivity.compile.joined import Joined, Member
from sensitivity.errors import InfeasibleError, UnboundedError
from sensitivity.solve.checked import WARM_START, solve_checked, solve_roughly
from sensitivity.solve.solvers import Solver, quick_method
from sensitivity.solve.solvers.highs import Basis
from sensitivity.sparse import Array, Index


class Bounds(NamedTuple):
    """The least and the most of each integer, with a column for each period.

    There is a row for the `on` of each switched unit, and then for each lossy storage's `charging`.
    """

    least: Array
    most: Array


class Rounds:
    """What all solves of one horizon share. The ties are the last member of the `program`.

    `open` leaves each integer all the room that it has, and the simplex goes on from `basis`.
    """

    def __init__(
        self,
        opf: CompiledOPF,
        solver: Solver,
        contexts: Sequence[Context],
        sets: Sequence[UncertaintySet],
        past: Past | None = None,
        starts: Sequence[Screen] | None = None,
    ) -> None:
        self.layout, self.solver = opf.layout, solver
        periods = [opf.for_set(*pair) for pair in zip(contexts, sets, strict=True)]
        self._thetas = [theta for _, theta in periods]
        self.data = HorizonData(opf.layout, contexts, past)
        self.ties = compiled_ties(opf, self.data.outline)
        least, most = self.data.statuses()
        ways = np.ones((len(self.ties.model.lossy), len(sets)))
        self.open = Bounds(np.vstack([least, 0 * ways]), np.vstack([most, ways]))
        starts, self.watches = starts or [Screen()] * len(sets), []
        for (compiled, _), start in zip(periods, starts, strict=True):
            lines = Lines(k for k in start.lines if k < compiled.layout.limits.count)
            self.watches.append(Watch(compiled).with_lines(lines))
        self.program = self._joined()
        known = starts[0].basis
        fits = known is not None and len(known) == self.program.m + self.program.n
        self.basis = Basis(known if fits else None)

    def solve(self, bounds: Bounds, explained: bool = True) -> SolvedHorizon:
        """The checked optimum, with every line and loss, for integers within these bounds.

        Where there is none, it takes some time to have the cause `explained`.
        """
        theta = self.theta(bounds)
        while True:
            rough = solve_roughly(self.program, theta, self.solver, self.basis)
            if rough is not None and self._widen(rough.x, theta):
                continue
            try:
                optimum = solve_checked(self.program, theta, self.solver, rough)
            except InfeasibleError:
                if not explained:
                    raise
                raise explain_conflict(self.program, self.watches, self.data, theta) from None
            except UnboundedError:  # Only lines may bound what a user has added.
                rated = Lines(range(len(self.layout.rated)))
                if all(rated <= watch.monitored for watch in self.watches):
                    raise
                self._switch_to([watch.with_lines(rated) for watch in self.watches])
                continue
            if not self._widen(optimum.x, theta):
                if optimum.solver == WARM_START:
                    optimum.solver = quick_method(self.solver, optimum.qp, Basis()).name
                shared = self.solver, self.watches, self.ties, self.data, self.basis.is_basic
                return SolvedHorizon(optimum, self.program, *shared)

    def theta(self, bounds: Bounds) -> Array:
        thetas, values = [theta.copy() for theta in self._thetas], dict(self.data.values)
        for end, table in bounds._asdict().items():
            on, values[f"charging_{end}"] = np.split(table, [len(self.layout.ties.switched)])
            for watch, theta, own in zip(self.watches, thetas, on.T, strict=True):
                theta[watch.compiled.positions[f"on_{end}"]] = own
        return np.concatenate([*thetas, self.ties.theta(values)])

    @property
    def integers(self) -> Index:
        """Their columns in the `program`, as a table like those of `Bounds`."""
        keys, columns = [("on", g) for g in self.layout.ties.switched], self.program.columns
        on = [columns[t][columns_in(watch.compiled, keys)] for t, watch in enumerate(self.watches)]
        charging = columns[-1][self.ties.columns("charging")].reshape(-1, len(on))
        return np.vstack([np.transpose(on), charging])

    def _widen(self, x: Array, theta: Array) -> bool:
        """Add the limits that this point of the `program` breaks, and say whether there are any."""
        each = zip(self.watches, self.program.columns, self.program.parameters.thetas, strict=False)
        watches = [watch.widened(x[columns], theta[own]) for watch, columns, own in each]
        if watches == self.watches:
            return False
        self._switch_to(watches)
        return True

    def _switch_to(self, watches: list[Watch]) -> None:
        before, earlier, basis = self.program, self.watches, self.basis.is_basic
        self.watches = watches
        self.program = program = self._joined()
        if basis is None:
            return
        self.basis.is_basic = is_basic = np.zeros(program.m + program.n, dtype=bool)
        is_basic[program.positions(len(watches))] = basis[before.positions(len(watches))]
        for t, (watch, old) in enumerate(zip(watches, earlier, strict=True)):
            is_basic[program.positions(t)] = watch.basis_from(old, basis[before.positions(t)])

    def _joined(self) -> Joined:
        weights = self.data.values["weight"].tolist()
        members = [
            Member(w.program, f"period[{t}].", weights[t]) for t, w in enumerate(self.watches)
        ]
        starts = np.cumsum([0, *(member.program.n for member in members[:-1])]).tolist()
        aliases = self.ties.aliases([watch.compiled for watch in self.watches], starts)
        return Joined([*members, Member(self.ties.program, "", 1.0, aliases)])
