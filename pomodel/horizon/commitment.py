"""Make a horizon's integers whole: which units are on, and which way each storage goes.

The relaxation gives a bound, and a dive from it a first plan. If that is not near enough, a MILP
solver takes over. Each plan is solved again with its integers fixed, and with every line.
"""

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pomodel.horizon.rounds import Bounds, Rounds
from pomodel.horizon.solved import SolvedHorizon
from sensitivity.compile.program import OBJECTIVE
from sensitivity.errors import InfeasibleError, SolverError, TimeLimitError
from sensitivity.solve.integers import dive, propose, squares_of, with_columns, with_tangents
from sensitivity.solve.solvers.method import Limits, Milp
from sensitivity.sparse import Array, Triplets

BOTH_WAYS_MW = 1e-7
MOST_DIVES = 3
DIVE_SHARE = 1e-4
"""A step of a dive that adds less than this share to the cost is taken without trying the other."""


def committed(rounds: Rounds) -> SolvedHorizon:
    """The best plan that is found within the system's `mip_gap` and `mip_seconds`."""
    search = _Search(rounds)
    for _ in range(MOST_DIVES):
        before = rounds.program
        search.dive()
        if search.is_near() or rounds.program is before:  # Else the dive lacked some lines.
            break
    while not (search.is_near() or search.timed_out):
        if not search.branch():
            break
    if search.best is None:
        raise search.failure()
    search.best.periods()[0].state.check_physics()
    was_searched = bool(search.gap > 1e-9 or search.has_open_units)
    return replace(
        search.best, gap=search.gap, timed_out=search.timed_out, was_searched=was_searched
    )


class _Search:
    """`best` is the cheapest plan so far, and no plan costs less than `bound`.

    That bound is the relaxation's, or one that the MILP solver has proved.
    """

    def __init__(self, rounds: Rounds) -> None:
        self._rounds, self._rules = rounds, rounds.layout.ties.rules
        self._relaxed, self._units = rounds.solve(rounds.open), len(rounds.layout.ties.switched)
        self.has_open_units = (rounds.open.least != rounds.open.most)[: self._units].any()
        self._end = time.monotonic() + self._rules.mip_seconds
        self._touching, self._tried = [squares_of(self._relaxed.optimum)], set[bytes]()
        self.bound = self._relaxed.optimum.value()
        self.best: SolvedHorizon | None = None
        self.timed_out = False
        self._is_infeasible = False

    @property
    def gap(self) -> float:
        if self.best is None:
            return np.inf
        cost = self.best.optimum.value()
        return max(cost - self.bound, 0) / max(abs(cost), 1e-6)

    def is_near(self) -> bool:
        return self.gap <= self._rules.mip_gap + 1e-9

    def dive(self) -> None:
        rounds, units, (least, most) = self._rounds, self._units, self._rounds.open
        if not self.has_open_units:
            self._try(rounds.open, self._relaxed if self.best is None else None)
            return
        qp, generators = self._milp().qp, rounds.layout.network.generators
        limits = generators.loc[rounds.layout.ties.switched, ["pmin_mw", "pmax_mw"]]
        sizes = limits.abs().max(axis=1).to_numpy() + 1
        basis = rounds.basis.is_basic if qp.n == rounds.program.n else None
        on = dive(qp, rounds.integers[:units], sizes, DIVE_SHARE * abs(self.bound), basis)
        if on is not None:
            self._try(Bounds(np.vstack([on, least[units:]]), np.vstack([on, most[units:]])))

    def branch(self) -> bool:
        """Ask the MILP solver, and return whether it has a new plan."""
        rounds = self._rounds
        seconds = self._end - time.monotonic()
        if seconds <= 0:
            self.timed_out = True
            return False
        start = None if self.best is None else _integers_of(self.best).ravel()
        found = propose(self._milp(), rounds.solver, Limits(self._rules.mip_gap, seconds), start)
        self.bound = max(self.bound, found.bound)
        self.timed_out = found.timed_out
        self._is_infeasible = found.is_infeasible
        if found.values is None:
            return False
        values = found.values.round() + 0.0
        if values.tobytes() in self._tried:
            return False
        self._tried.add(values.tobytes())
        table = values.reshape(rounds.open.least.shape)
        self._try(Bounds(table, table))
        return True

    def failure(self) -> Exception:
        """Why the search has ended without a plan."""
        span = self._rounds.data.span
        if self.timed_out:
            return TimeLimitError(
                f"No commitment for {span} was found within {self._rules.mip_seconds:g} s. Raise "
                "mip_seconds (--mip-seconds), or give the units' status."
            )
        if self._is_infeasible:
            return self._conflict()
        return SolverError(
            f"The search ended without a commitment for {span}, and without a proof that there is "
            "none. Lift any limit among the solver's options, or try another solver."
        )

    def _conflict(self) -> InfeasibleError:
        """Why no integers will do, by those that come nearest to balancing every period."""
        rounds, milp = self._rounds, self._milp()
        rows = np.array([
            place.start + row
            for watch, place in zip(rounds.watches, rounds.program.row_ranges, strict=False)
            for row in watch.program.rows(watch.compiled.model.balance).values()
        ])  # fmt: skip
        signs, count = np.repeat([1.0, -1.0], len(rows)), 2 * len(rows)
        slack = Triplets(np.tile(rows, 2), np.arange(count), signs, (milp.qp.m, count))
        nearest = Milp(with_columns(milp.qp, slack), milp.integers, 0.0)
        values = propose(nearest, rounds.solver, Limits(0.01, self._rules.mip_seconds)).values
        message = "No choice of the units that are on, or of the way that storage goes, will do."
        try:
            if values is not None:
                table = values.round().reshape(rounds.open.least.shape)
                rounds.solve(Bounds(table, table))
        except InfeasibleError as error:
            return InfeasibleError(f"{message} For the nearest: {error}", error.constraints)
        return InfeasibleError(f"No feasible plan for {rounds.data.span}. {message}")

    def _milp(self) -> Milp:
        program = self._rounds.program
        atoms = program.parameters.atoms(self._rounds.theta(self._rounds.open))
        constant = program.function(OBJECTIVE).value(np.zeros(program.n), atoms)
        qp = with_tangents(program.at(atoms), self._touching)
        return Milp(qp, self._rounds.integers.ravel(), constant)

    def _try(self, bounds: Bounds, solved: SolvedHorizon | None = None) -> None:
        """A storage that goes both ways is held to the way that it goes on balance."""
        with suppress(InfeasibleError):
            solved = solved or self._rounds.solve(bounds, explained=False)
            charge, discharge = _flows(solved)
            while (both := np.minimum(charge, discharge) > BOTH_WAYS_MW).any():
                is_held = both.any(axis=1, keepdims=True) & (charge + discharge > BOTH_WAYS_MW)
                bounds = Bounds(bounds.least.copy(), bounds.most.copy())
                for table in bounds:
                    np.copyto(table[self._units :], charge > discharge, where=is_held)
                solved = self._rounds.solve(bounds, explained=False)
                charge, discharge = _flows(solved)
            self._touching.append(squares_of(solved.optimum))
            if self.best is None or solved.optimum.value() < self.best.optimum.value():
                self.best = solved


def _flows(solved: SolvedHorizon) -> tuple[Array, Array]:
    """What each lossy storage charges and discharges, with a column for each period."""
    stores, lossy = list(solved.ties.model.stores), list(solved.ties.model.lossy)
    charge, discharge = (solved.table(name, stores)[lossy] for name in ("charge", "discharge"))
    return charge.to_numpy().T, discharge.to_numpy().T


def _integers_of(solved: SolvedHorizon) -> Array:
    charge, discharge = _flows(solved)
    return np.vstack([solved.on.to_numpy().T, charge > discharge])
