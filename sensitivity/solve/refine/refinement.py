"""Iterative refinement: solve, check each condition against its own terms, and solve the rest."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from sensitivity.errors import SolverError
from sensitivity.qp import QP
from sensitivity.solve import diagnosis
from sensitivity.solve.check import residuals
from sensitivity.solve.polish import guess_sides, polish
from sensitivity.solve.refine.checked_point import ACCEPTABLE, EXACT, CheckedPoint, solve_active_set
from sensitivity.solve.refine.correction import Correction, first_correction, next_correction
from sensitivity.solve.refine.flat import WrittenObjective
from sensitivity.solve.refine.roundoff import DataScales, primal_scale_at
from sensitivity.solve.rough import answer
from sensitivity.solve.solvers import Solver, methods
from sensitivity.solve.solvers.method import Method, NoAnswer
from sensitivity.sparse import Array, Index, Sides

MAX_CORRECTIONS = 8

MAX_POLISH_STEPS = 60
"""Beyond this many steps of the polish, another correction is faster."""

ROUGH = 1e-3
"""An answer with larger residuals is no use as the start of another correction."""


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
    data_scales: DataScales
    written: WrittenObjective | None = None
    method: str = ""
    failures: list[str] = field(default_factory=list)
    _unmet: Index = field(default_factory=lambda: np.zeros(0, dtype=np.intp))

    def solve(self, start: tuple[Array, Array, Sides] | None = None) -> CheckedPoint:
        """Correct a point until it is exact, or else return the best one that is acceptable.

        Raises Conflict or Ray with a proof, and NotConverged if there is no usable point.
        """
        latest = None if start is None else self._solve_active_set(*start)
        if latest is None or not latest.max_residual <= ACCEPTABLE:
            latest = self._first_point()
        best = None
        for _ in range(MAX_CORRECTIONS):
            if latest is None:
                break
            if latest.is_exact:
                return self._with_small_multipliers(latest)
            if best is None or latest.max_residual < best.max_residual:
                best = latest
            elif best.max_residual <= EXACT:
                break
            latest = self._apply(next_correction(latest), latest.x)
        if best is None:
            raise NotConverged(self.failures, self._unmet)
        if best.max_residual <= ACCEPTABLE:
            return best
        raise NotConverged(self.failures, np.flatnonzero(best.constraint_residuals > ACCEPTABLE))

    def _with_small_multipliers(self, point: CheckedPoint) -> CheckedPoint:
        """Replace huge multipliers that cancel on dependent constraints, since they cost digits."""
        qp = self.qp
        gradient = qp.P @ point.x + qp.q
        _, shortest = point.kkt.correction(-gradient, 0 * point.y)
        terms = abs(qp.A).T @ np.abs(point.y[: qp.m])
        needed = abs(qp.A).T @ np.abs(shortest[: qp.m]) + np.abs(gradient)
        if (terms <= 1e3 * needed + 1e-9 * point.sizes.dual_scale).all():
            return point
        other = self._solve_active_set(point.x, shortest, point.kkt.side)
        if other is not None and not other.is_exact:
            other = self._apply(next_correction(other), other.x)
        return other if other is not None and other.is_exact else point

    def _first_point(self) -> CheckedPoint | None:
        """Solve the whole QP as a step from x = 0."""
        qp = self.qp
        zero = np.zeros(qp.n)
        whole = first_correction(qp, zero, primal_scale_at(qp, zero, self.data_scales))
        crossed_bounds = np.abs(np.where(qp.lower > qp.upper, qp.lower, 0))
        diagnosis.raise_if_crossed(qp, crossed_bounds + self._scale_for_proofs(zero))
        # The only bound that seemed to set the scale may be round-off.
        for coarser in (1, 2**17, 2**34):
            found = self._apply(replace(whole, primal_scale=coarser * whole.primal_scale), zero)
            if found is not None:
                return found
        if self.written is None:
            return None
        equalities = (qp.lower == qp.upper).astype(np.int8)
        return self._solve_active_set(zero, np.zeros(qp.m + qp.n), equalities)

    def _apply(self, correction: Correction, x: Array) -> CheckedPoint | None:
        """Take the step from x that the first successful method finds; None if all fail."""
        variants = correction.variants()
        failures = []
        for method in methods(self.solver, variants[0]):
            try:
                step, y, side = _polish_answer(*_first_answer(method, variants))
            except NoAnswer as reason:
                failures.append(f"{method.name}: {reason}")
                if len(failures) == 1 and not self._seems_solvable(correction, x):
                    return None
                continue
            if not self.method:  # Later corrections only improve on this answer.
                self.method = method.name
                self.failures += failures
            y = correction.kept + correction.dual_scale * y
            return self._solve_active_set(x + correction.primal_scale * step, y, side)
        if not self.method:
            self.failures += failures
        return None

    def _seems_solvable(self, correction: Correction, x: Array) -> bool:
        """Return whether the step is feasible. Raise if the QP itself provably has no solution."""
        nearest = diagnosis.nearest_point(correction.variants()[0])
        if nearest is None:
            return True
        if nearest.violation > 1e-9:
            x = x + correction.primal_scale * nearest.x
            scale = self._scale_for_proofs(x)
            self._unmet = diagnosis.raise_if_infeasible(self.qp, x, nearest.multipliers, scale)
            return False
        ray = diagnosis.steepest_ray(correction.magnified())
        if self.written is None or not self.written.has_curvature(self.qp, ray):
            diagnosis.raise_if_unbounded(self.qp, ray)
        return True

    def _scale_for_proofs(self, x: Array) -> Array:
        """Return a wide primal scale: a conflict of 10⁻⁹ of the user's units may be round-off."""
        return primal_scale_at(self.qp, np.abs(x) + 100 * self.data_scales.one, self.data_scales)

    def _solve_active_set(self, x: Array, y: Array, side: Sides) -> CheckedPoint | None:
        side = side * np.isfinite(self.qp.bound(side))
        try:
            return solve_active_set(self.qp, x, y, side, self.data_scales, self.written)
        except np.linalg.LinAlgError:
            return None


def _first_answer(method: Method, variants: list[QP]) -> tuple[QP, Array, Array]:
    """Return the first of the QPs that the method solves, with its x and y."""
    for qp in variants[:-1]:
        with suppress(NoAnswer):
            return qp, *answer(method, qp)
    return variants[-1], *answer(method, variants[-1])


def _polish_answer(qp: QP, x: Array, y: Array) -> tuple[Array, Array, Sides]:
    """Polish a solver's answer. If that fails, keep the answer unless it is too rough."""
    point = polish(qp, x, y, steps=MAX_POLISH_STEPS)
    if point is not None:
        return point
    if max(residuals(qp, x, y)) > ROUGH:
        raise NoAnswer("its answer fails the KKT check")
    return x, y, guess_sides(qp, x, y)
