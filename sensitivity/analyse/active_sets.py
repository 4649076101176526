"""The derivatives of a batch's solutions, and a test of whether they hold along a direction.

The KKT equations of an active set give a path x + t·dx, y + t·dy. If the path also keeps every
slack and every multiplier that is 0 from turning negative, it meets all KKT conditions for small
t > 0. The problem is convex, so it is then a path of solutions, however degenerate they are.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sensitivity.analyse.ties import avoidable
from sensitivity.qp import QP, Points
from sensitivity.solve.batch_kkt import BlockDiagonal, Condensed
from sensitivity.solve.kkt import SHIFT
from sensitivity.solve.newton import WIDEST, newton_steps, spans_more_than
from sensitivity.solve.rough import rough_answers
from sensitivity.solve.solvers import Solver
from sensitivity.sparse import Array, Mask, Triplets, row_maxima

NEARLY_ZERO = 1e-9
"""A slack or a multiplier under this share of its terms may be 0."""

ZERO = 1e-13
"""One under this share is 0."""

STILL = 1e-10
"""A rate of change under this share of the data's is 0."""

SMALL_STEP = 1e-4
"""The change of the scaled data that shows which active set a direction leads into."""


class Verdict(NamedTuple):
    """For each member, whether the active set `holds` along a direction, and only along it."""

    holds: Mask
    is_kink: Mask

    @property
    def is_smooth(self) -> Mask:
        return self.holds & ~self.is_kink


class _Zeros(NamedTuple):
    """The slacks at each bound, and the multipliers of held inequalities, that are 0."""

    lower: Mask
    upper: Mask
    multiplier: Mask


class ActiveSets:
    """The solutions of a scaled batch, with the factorised KKT system of each.

    A constraint is held if it has a multiplier, or if it is tight and `points.side` marks it. With
    `inside_ties`, one that has slack at some other solution counts as inactive, which takes an LP.
    `is_clear` marks the members in which every slack and multiplier is either 0 or clearly not.
    """

    def __init__(
        self, batch: QP, condensed: Condensed | None, points: Points, inside_ties: bool = False
    ) -> None:
        self.batch = batch
        self.points = points
        self._inside_ties = inside_ties
        at_lower, at_upper, is_strong, self.is_clear = _states(batch, points)
        if inside_ties:
            blocks = BlockDiagonal(batch)
            weak = (at_upper.astype(np.int8) - at_lower) * ~is_strong
            is_fixed = is_strong | (at_lower & at_upper)
            is_slack = blocks.by_member(
                avoidable(blocks.qp, blocks.flat(is_fixed), blocks.flat(weak))
            )
            at_lower &= ~is_slack
            at_upper &= ~is_slack
        marked = points.side * np.where(points.side > 0, at_upper, at_lower)
        self.side = np.where(is_strong, np.sign(points.y), marked).astype(np.int8)
        self._zeros = _Zeros(at_lower, at_upper, (self.side != 0) & ~is_strong)
        self._solve = (condensed or BlockDiagonal(batch)).factorised(self.side)
        if condensed is None and not inside_ties:
            is_kept = ~self._avoidable_on_held()
            self._zeros = self._zeros._replace(lower=at_lower & is_kept, upper=at_upper & is_kept)

    def adjoint(self, a: Array, b: Array) -> tuple[Array, Array, Mask]:
        """(v, w) with  Pv + Cᵀw = a  and  Cv = b  on the held constraints, or nearest to that.

        The mask has the members in which that proves a · x + b · y to be unique.
        """
        qp = self.batch
        is_held = self.side != 0
        is_tight = self._zeros.lower | self._zeros.upper
        b = b * is_tight
        size = np.maximum(row_maxima(a), row_maxima(b))
        if not size.any():
            return a, b, np.ones(len(a), dtype=bool)
        size[size == 0] = 1
        a = a / size
        b = b / size
        v, w = self._solve(a, b * is_held)
        # A constraint that is only tight can take over a part of a multiplier that has a weight.
        checked = np.where(b.any(axis=1, keepdims=True), is_tight, is_held)
        misfit = row_maxima(np.hstack([a - _forces(qp, v, w), (b - qp.activity(v)) * checked]))
        is_unique = misfit[:, 0] <= NEARLY_ZERO
        if not self._inside_ties:  # Without a multiplier, a constraint may let x move along a tie.
            is_weak = self._zeros.multiplier & (qp.lower != qp.upper)
            is_unique &= row_maxima(w * is_weak)[:, 0] <= NEARLY_ZERO
        elif len(rest := np.flatnonzero(~is_unique)):
            nearest = BlockDiagonal(qp.take(rest)).factorised(self.side[rest], nearest=True)
            v[rest], w[rest] = nearest(a[rest], (b * is_held)[rest])
        return v * size, w * size, is_unique

    def verdict(self, change: QP) -> Verdict:
        """`change` has dP, dq, dA and the change of the bounds along a direction."""
        qp = self.batch
        is_equality = (qp.lower == qp.upper) & (change.lower == change.upper)
        zeros = self._zeros._replace(multiplier=self._zeros.multiplier & ~is_equality)
        (holds, is_kink), first, later_zeros = self._follow(change, self.points, zeros)
        holds &= ~_is_too_wide(change, zeros)
        if not (len(change.P.row) or len(change.A.row)):
            return Verdict(holds, is_kink)

        # Where coefficients change, dependent constraints can part in the second order of t.
        none = np.zeros(qp.m + qp.n)
        bend = QP(change.P, none[qp.m :], change.A, none, none)
        holds &= self._follow(bend, first, later_zeros)[0].is_smooth

        # The derivative depends on dP x and on dA x, so neither may vary along a tie.
        is_binding = (self.side != 0) & ~zeros.multiplier
        if self._inside_ties:
            is_binding = zeros.lower | zeros.upper
        mix = np.random.default_rng(0).uniform(1, 2, qp.m + qp.n) * np.ones(is_binding.shape)
        on_x = change.P @ mix[:, qp.m :] + change.A.T @ (mix * is_binding)[:, : qp.m]
        holds &= self.adjoint(on_x, np.zeros(mix.shape))[2]
        return Verdict(holds, is_kink)

    def _avoidable_on_held(self) -> Mask:
        """Tight constraints that get slack along a tie on which all held ones stay tight.

        That spares most members the LP. A force that pushes x off them moves it along any such tie
        by about 1/δ, where δ is the shift of the factorisation.
        """
        qp = self.batch
        inward = (self._zeros.lower.astype(float) - self._zeros.upper) * (self.side == 0)
        if not inward.any():
            return inward != 0
        jvp = _forces(qp, np.zeros(qp.q.shape), inward)
        move = SHIFT * self._solve(jvp, np.zeros(inward.shape))[0]
        slack = inward * qp.activity(move)
        is_flat = row_maxima(move[:, qp.P.row]) < 1e-4
        is_feasible = slack.min(axis=1, keepdims=True) > -1e-6
        return (slack > 1e-2) & is_flat & is_feasible

    def _follow(self, change: QP, at: Points, zeros: _Zeros) -> tuple[Verdict, Points, _Zeros]:
        """One order of the path: its verdict, its (dx, dy), and which of the `zeros` stay 0."""
        qp = self.batch
        is_held = self.side != 0
        cost, moved, force, length = _linearised(change, at)
        lower = (change.lower - moved) * zeros.lower
        upper = (change.upper - moved) * zeros.upper
        bounds = np.where(self.side > 0, upper, lower) * is_held
        dx, dy = self._solve(-cost, bounds)

        # Rates are measured against the data. Large forces count as lengths only if they move x.
        length = np.maximum(length, np.maximum(row_maxima(lower), row_maxima(upper)))
        length = np.maximum(length, np.clip(row_maxima(dx), 1e-4 * force, force)) + 1e-300
        force = np.maximum(force, length)
        activity = qp.activity(dx)
        rates = _Zeros(
            (activity - lower) * zeros.lower / length,
            (upper - activity) * zeros.upper / length,
            self.side * dy * zeros.multiplier / force,
        )
        misfit = np.maximum(
            row_maxima(_forces(qp, dx, dy) + cost) / force,
            row_maxima((activity - bounds) * is_held) / length,
        )
        all_rates = np.hstack(rates)
        holds = (misfit[:, 0] <= STILL) & (all_rates.min(axis=1, initial=0) >= -STILL)
        is_kink = all_rates.max(axis=1, initial=0) > STILL
        left = _Zeros._make(zero & (each <= STILL) for zero, each in zip(zeros, rates, strict=True))
        return Verdict(holds, is_kink), Points(dx, dy, self.side), left


def entered_along(change: QP, batch: QP, start: Points, solver: Solver) -> Points:
    """The active sets of a small step along `change`, with the solutions that they give here.

    A member for which no such set is found stays at its `start`.
    """
    members = np.arange(len(start.x))
    stepped = _stepped(batch, change)
    is_fixed = np.zeros(start.x.shape, dtype=bool)
    points = rough_answers(stepped, is_fixed, solver, [None] * len(members)).points
    failed = newton_steps(stepped, None, points, members, steps=3)
    entered = points.side.copy()
    failed = np.union1d(failed, newton_steps(batch, None, points, members, steps=2))
    points = Points(points.x, points.y, entered)
    points.put(failed, start.take(failed))
    return points


def _states(batch: QP, points: Points) -> tuple[Mask, Mask, Mask, Any]:
    """The constraints at each bound, those with a multiplier, and `ActiveSets.is_clear`."""
    sizes = abs(batch)
    lengths = sizes.activity(np.abs(points.x))
    lengths += np.minimum(row_maxima(lengths), 1)
    activity = batch.activity(points.x)
    above = activity - batch.lower
    below = batch.upper - activity
    margin = NEARLY_ZERO * lengths + ZERO
    at_lower = above <= margin
    at_upper = below <= margin
    slack = np.maximum(np.where(at_lower, above, 0), np.where(at_upper, below, 0))
    force = row_maxima(sizes.P @ np.abs(points.x) + sizes.q)
    multiplier = np.abs(points.y)
    is_strong = multiplier > NEARLY_ZERO * force
    is_unclear = (slack > ZERO * lengths) | (~is_strong & (multiplier > ZERO * force))
    return at_lower, at_upper, is_strong, ~is_unclear.any(axis=1)


def _is_too_wide(change: QP, zeros: _Zeros) -> Mask:
    """Whether some costs, or some tight bounds, change so much faster that they hide the others."""
    bounds = np.hstack([change.lower * zeros.lower, change.upper * zeros.upper])
    costs = np.atleast_2d(change.q)
    return spans_more_than(WIDEST, np.abs(bounds)) | spans_more_than(WIDEST, np.abs(costs))


def _linearised(change: QP, at: Points) -> tuple[Array, Any, Array, Any]:
    """dq + dP x + dAᵀy  and  dC x,  and the size of the largest terms of each."""
    cost = np.broadcast_to(change.q, at.x.shape)
    if not (len(change.P.row) or len(change.A.row)):
        return cost, 0.0, row_maxima(cost), 0.0
    rows = at.y[:, : change.m]
    cost = cost + change.P @ at.x + change.A.T @ rows
    moved = np.hstack([change.A @ at.x, np.zeros(at.x.shape)])
    terms = abs(change)
    forces = terms.q + terms.P @ np.abs(at.x) + terms.A.T @ np.abs(rows)
    return cost, moved, row_maxima(forces), row_maxima(terms.A @ np.abs(at.x))


def _forces(qp: QP, dx: Array, dy: Array) -> Array:
    """P dx + Cᵀdy."""
    return qp.P @ dx + qp.A.T @ dy[:, : qp.m] + dy[:, qp.m :]


def _stepped(batch: QP, change: QP) -> QP:
    """The batch after a small step along `change`."""
    return QP(
        _stepped_matrix(batch.P, change.P, len(batch.q)),
        batch.q + SMALL_STEP * change.q,
        _stepped_matrix(batch.A, change.A, len(batch.q)),
        batch.lower + SMALL_STEP * change.lower,
        batch.upper + SMALL_STEP * change.upper,
    )


def _stepped_matrix(matrix: Triplets, change: Triplets, count: int) -> Triplets:
    if not len(change.row):
        return matrix
    parts = matrix.value, SMALL_STEP * change.value
    return replace(
        matrix,
        row=np.concatenate([matrix.row, change.row]),
        col=np.concatenate([matrix.col, change.col]),
        value=np.hstack([np.broadcast_to(part, (count, part.shape[-1])) for part in parts]),
    )
