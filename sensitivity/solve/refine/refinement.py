"""Solve, check each condition against its own terms, and solve for what is left."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from sensitivity.errors import SolverError
from sensitivity.qp import QP
from sensitivity.solve import diagnosis
from sensitivity.solve.check import residuals
from sensitivity.solve.polish import guess_sides, polish
from sensitivity.solve.refine.checked_point import CLEAN, DOUBTFUL, CheckedPoint, solve_active_set
from sensitivity.solve.refine.correction import Correction, from_scratch, of_faults
from sensitivity.solve.refine.flat import WrittenObjective
from sensitivity.solve.refine.roundoff import DataScales, own_lengths
from sensitivity.solve.rough import answer
from sensitivity.solve.solvers import Solver, methods
from sensitivity.solve.solvers.method import Method, NoAnswer
from sensitivity.sparse import Array, Index, Sides

ROUNDS = 8
STEPS = 60
"""How far polish may walk. Beyond that, another round is faster."""

ROUGH = 1e-3
"""An answer with larger residuals is no use as a start for that round."""


class NotConverged(SolverError):
    """There is neither a solution nor a proof that none exists. `constraints` could not be met."""

    def __init__(self, failures: Sequence[str], constraints: Index) -> None:
        reasons = "; ".join(dict.fromkeys(failures)) or "the problem is too ill-conditioned"
        super().__init__(f"No solver passed the KKT check ({reasons}).")
        self.constraints = constraints


@dataclass
class Refinement:
    """The search for one QP's solution. The entries of its matrices should be about 1.

    `method` is the first that gave an answer, and `failures` has those that gave none.
    """

    qp: QP
    solver: Solver
    origin: DataScales
    written: WrittenObjective | None = None
    method: str = ""
    failures: list[str] = field(default_factory=list)
    _unmet: Index = field(default_factory=lambda: np.zeros(0, dtype=np.intp))

    def solve(self, start: tuple[Array, Array, Sides] | None = None) -> CheckedPoint:
        """Raises Conflict or Ray with a proof, and SolverError if there is no usable point."""
        best, latest = None, None if start is None else self._audited(*start)
        if latest is None or not latest.worst <= DOUBTFUL:
            latest = self._first()
        for _ in range(ROUNDS):
            if latest is None:
                break
            if latest.is_exact:
                return self._without_cancelling(latest)
            if best is None or latest.worst < best.worst:
                best = latest
            elif best.worst <= CLEAN:
                break
            latest = self._corrected(latest.x, of_faults(latest))
        if best is None or not best.worst <= DOUBTFUL:
            if best is not None:
                excess, _, gaps = best.shares
                self._unmet = np.flatnonzero(np.maximum(excess, gaps) > DOUBTFUL)
            raise NotConverged(self.failures, self._unmet)
        return best

    def _without_cancelling(self, point: CheckedPoint) -> CheckedPoint:
        """Dependent constraints can carry huge multipliers that cancel, at the cost of digits."""
        qp, kkt, slope = self.qp, point.kkt, self.qp.P @ point.x + self.qp.q
        shortest = kkt.correction(-slope, 0 * point.y)[1]
        now, least = (abs(qp.A).T @ np.abs(y[: qp.m]) for y in (point.y, shortest))
        if (now <= 1e3 * (least + np.abs(slope)) + 1e-9 * point.sizes.dual_scale).all():
            return point
        other = self._audited(point.x, shortest, kkt.side)
        if other is not None and not other.is_exact:
            other = self._corrected(other.x, of_faults(other))
        return other if other is not None and other.is_exact else point

    def _first(self) -> CheckedPoint | None:
        qp, zero = self.qp, np.zeros(self.qp.n)
        whole = from_scratch(qp, zero, own_lengths(qp, zero, self.origin))
        bounds = np.abs(np.where(qp.lower > qp.upper, qp.lower, 0))
        diagnosis.raise_if_crossed(qp, bounds + self._forgiving(zero))
        # The only bound that seemed to set the scale may be round-off.
        for coarser in (1, 2**17, 2**34):
            found = self._corrected(zero, replace(whole, length=coarser * whole.length))
            if found is not None:
                return found
        side = (qp.lower == qp.upper).astype(np.int8)
        return self._audited(zero, np.zeros(qp.m + qp.n), side) if self.written else None

    def _corrected(self, x: Array, correction: Correction) -> CheckedPoint | None:
        variants, failures = correction.variants(), []
        for method in methods(self.solver, variants[0]):
            try:
                step, y, side = _usable(*_first_answer(method, variants))
            except NoAnswer as reason:
                failures.append(f"{method.name}: {reason}")
                if len(failures) == 1 and not self._seems_solvable(x, correction):
                    return None
                continue
            if not self.method:  # Later rounds only improve on this answer.
                self.method = method.name
                self.failures += failures
            y = correction.kept + correction.force * y
            return self._audited(x + correction.length * step, y, side)
        if not self.method:
            self.failures += failures
        return None

    def _seems_solvable(self, x: Array, correction: Correction) -> bool:
        """Raises if there is a proof that the problem itself, and not only the step, is not."""
        nearest = diagnosis.nearest_point(correction.variants()[0])
        if nearest is None:
            return True
        if nearest.violation > 1e-9:
            x = x + correction.length * nearest.x
            self._unmet = diagnosis.raise_if_proved(self.qp, x, nearest.rows, self._forgiving(x))
            return False
        ray = diagnosis.steepest_ray(correction.magnified())
        if self.written is None or not self.written.bends(self.qp, ray):
            diagnosis.raise_if_ray(self.qp, ray)
        return True

    def _forgiving(self, x: Array) -> Array:
        """Lengths for a proof. A conflict of 10⁻⁹ of the user's units may be their round-off."""
        return own_lengths(self.qp, np.abs(x) + 100 * self.origin.one, self.origin)

    def _audited(self, x: Array, y: Array, side: Sides) -> CheckedPoint | None:
        side = side * np.isfinite(self.qp.bound(side))
        try:
            return solve_active_set(self.qp, x, y, side, self.origin, self.written)
        except np.linalg.LinAlgError:
            return None


def _first_answer(method: Method, variants: list[QP]) -> tuple[QP, Array, Array]:
    for qp in variants[:-1]:
        with suppress(NoAnswer):
            return qp, *answer(method, qp)
    return variants[-1], *answer(method, variants[-1])


def _usable(qp: QP, x: Array, y: Array) -> tuple[Array, Array, Sides]:
    point = polish(qp, x, y, steps=STEPS)
    if point is not None:
        return point
    if max(residuals(qp, x, y)) > ROUGH:
        raise NoAnswer("its answer fails the KKT check")
    return x, y, guess_sides(qp, x, y)
