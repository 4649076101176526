"""The derivatives of a batch's solutions, and a test of whether they hold along a direction.

The KKT equations of an active set give a path x + t·dx, y + t·dy. If the path also keeps every
slack and every multiplier that is 0 from turning negative, it meets all KKT conditions for small
t > 0. The problem is convex, so it is then a path of solutions, however degenerate they are.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sensitivity.analyse.ties import slack_at_another_solution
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
"""A slack or a multiplier under this share of its terms is 0."""

ZERO_RATE = 1e-10
"""A rate of change under this share of the data's is 0."""

SMALL_STEP = 1e-4
"""The change of the scaled data that shows which active set a direction leads into."""


class PathCheck(NamedTuple):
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
        at_lower, at_upper, is_strong, self.is_clear = _classify_constraints(batch, points)
        if inside_ties:
            blocks = BlockDiagonal(batch)
            weak = (at_upper.astype(np.int8) - at_lower) * ~is_strong
            is_fixed = is_strong | (at_lower & at_upper)
            is_slack = blocks.by_member(
                slack_at_another_solution(blocks.qp, blocks.flat(is_fixed), blocks.flat(weak))
            )
            at_lower &= ~is_slack
            at_upper &= ~is_slack
        marked = points.side * np.where(points.side > 0, at_upper, at_lower)
        self.side = np.where(is_strong, np.sign(points.y), marked).astype(np.int8)
        self._zeros = _Zeros(at_lower, at_upper, (self.side != 0) & ~is_strong)
        self._solve = (condensed or BlockDiagonal(batch)).factorised(self.side)
        if condensed is None and not inside_ties:
            is_kept = ~self._slack_along_ties()
            self._zeros = self._zeros._replace(lower=at_lower & is_kept, upper=at_upper & is_kept)

    def adjoint(self, a: Array, b: Array) -> tuple[Array, Array, Mask]:
        """Solve  Pv + Cᵀw = a  and  Cv = b  on the held constraints, or else by least squares.

        Return v, w, and the mask of the members in which they prove a · x + b · y to be unique.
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
        residual = row_maxima(
            np.hstack([a - _stationarity_change(qp, v, w), (b - qp.activity(v)) * checked])
        )
        is_unique = residual[:, 0] <= NEARLY_ZERO
        if not self._inside_ties:  # Without a multiplier, a constraint may let x move along a tie.
            is_weak = self._zeros.multiplier & (qp.lower != qp.upper)
            is_unique &= row_maxima(w * is_weak)[:, 0] <= NEARLY_ZERO
        elif not is_unique.all():
            rest = np.flatnonzero(~is_unique)
            nearest = BlockDiagonal(qp.take(rest)).factorised(self.side[rest], nearest=True)
            v[rest], w[rest] = nearest(a[rest], (b * is_held)[rest])
        return v * size, w * size, is_unique

    def check_path(self, change: QP) -> PathCheck:
        """Test the active sets along a `change`: dP, dq, dA and the change of the bounds."""
        qp = self.batch
        is_equality = (qp.lower == qp.upper) & (change.lower == change.upper)
        zeros = self._zeros._replace(multiplier=self._zeros.multiplier & ~is_equality)
        check, first_order, later_zeros = self._follow(change, self.points, zeros)
        holds = check.holds & ~_spans_too_many_scales(change, zeros)
        if not (len(change.P.row) or len(change.A.row)):
            return PathCheck(holds, check.is_kink)

        # Where coefficients change, dependent constraints can conflict in the second order of t.
        none = np.zeros(qp.m + qp.n)
        second_order = QP(change.P, none[qp.m :], change.A, none, none)
        holds &= self._follow(second_order, first_order, later_zeros)[0].is_smooth

        # The derivative depends on dP x and on dA x, so neither may vary along a tie.
        is_binding = (self.side != 0) & ~zeros.multiplier
        if self._inside_ties:
            is_binding = zeros.lower | zeros.upper
        mix = np.random.default_rng(0).uniform(1, 2, qp.m + qp.n) * np.ones(is_binding.shape)
        on_x = change.P @ mix[:, qp.m :] + change.A.T @ (mix * is_binding)[:, : qp.m]
        _, _, is_unique = self.adjoint(on_x, np.zeros(mix.shape))
        return PathCheck(holds & is_unique, check.is_kink)

    def _slack_along_ties(self) -> Mask:
        """Mark the tight constraints that get slack along a tie on which all held ones stay tight.

        That spares most members the LP. A cost that rewards their slack moves x along any such tie
        by about 1/δ, where δ is the shift of the factorisation.
        """
        qp = self.batch
        inward = (self._zeros.lower.astype(float) - self._zeros.upper) * (self.side == 0)
        if not inward.any():
            return inward != 0
        inward_cost = _stationarity_change(qp, np.zeros(qp.q.shape), inward)
        move = SHIFT * self._solve(inward_cost, np.zeros(inward.shape))[0]
        slack = inward * qp.activity(move)
        is_flat = row_maxima(move[:, qp.P.row]) < 1e-4
        is_feasible = slack.min(axis=1, keepdims=True) > -1e-6
        return (slack > 1e-2) & is_flat & is_feasible

    def _follow(self, change: QP, at: Points, zeros: _Zeros) -> tuple[PathCheck, Points, _Zeros]:
        """Check one order of the path. Also return its (dx, dy), and the `zeros` that stay 0."""
        qp = self.batch
        is_held = self.side != 0
        cost, moved, dual_scale, primal_scale = _linearised(change, at)
        lower = (change.lower - moved) * zeros.lower
        upper = (change.upper - moved) * zeros.upper
        bounds = np.where(self.side > 0, upper, lower) * is_held
        dx, dy = self._solve(-cost, bounds)

        # Rates are measured against the data. Large costs set the primal scale only if they move x.
        primal_scale = np.maximum(primal_scale, np.maximum(row_maxima(lower), row_maxima(upper)))
        from_costs = np.clip(row_maxima(dx), 1e-4 * dual_scale, dual_scale)
        primal_scale = np.maximum(primal_scale, from_costs) + 1e-300
        dual_scale = np.maximum(dual_scale, primal_scale)
        activity = qp.activity(dx)
        rates = _Zeros(
            (activity - lower) * zeros.lower / primal_scale,
            (upper - activity) * zeros.upper / primal_scale,
            self.side * dy * zeros.multiplier / dual_scale,
        )
        residual = np.maximum(
            row_maxima(_stationarity_change(qp, dx, dy) + cost) / dual_scale,
            row_maxima((activity - bounds) * is_held) / primal_scale,
        )
        all_rates = np.hstack(rates)
        holds = (residual[:, 0] <= ZERO_RATE) & (all_rates.min(axis=1, initial=0) >= -ZERO_RATE)
        is_kink = all_rates.max(axis=1, initial=0) > ZERO_RATE
        remaining = _Zeros(
            zeros.lower & (rates.lower <= ZERO_RATE),
            zeros.upper & (rates.upper <= ZERO_RATE),
            zeros.multiplier & (rates.multiplier <= ZERO_RATE),
        )
        return PathCheck(holds, is_kink), Points(dx, dy, self.side), remaining


def active_sets_after_step(change: QP, batch: QP, start: Points, solver: Solver) -> Points:
    """Find the active sets of a small step along `change`, and the solutions that they give here.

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


def _classify_constraints(batch: QP, points: Points) -> tuple[Mask, Mask, Mask, Any]:
    """Mark the constraints at the lower bound, at the upper bound, and with a multiplier.

    The fourth mask has the members in which every slack and multiplier is 0 or clearly not.
    """
    sizes = abs(batch)
    primal_scale = sizes.activity(np.abs(points.x))
    primal_scale += np.minimum(row_maxima(primal_scale), 1)
    activity = batch.activity(points.x)
    above = activity - batch.lower
    below = batch.upper - activity
    margin = NEARLY_ZERO * primal_scale + ZERO
    at_lower = above <= margin
    at_upper = below <= margin
    slack = np.maximum(np.where(at_lower, above, 0), np.where(at_upper, below, 0))
    dual_scale = row_maxima(sizes.P @ np.abs(points.x) + sizes.q)
    multiplier = np.abs(points.y)
    is_strong = multiplier > NEARLY_ZERO * dual_scale
    is_unclear = (slack > ZERO * primal_scale) | (~is_strong & (multiplier > ZERO * dual_scale))
    return at_lower, at_upper, is_strong, ~is_unclear.any(axis=1)


def _spans_too_many_scales(change: QP, zeros: _Zeros) -> Mask:
    """Mark the members in which some costs or tight bounds change so fast as to hide the rest."""
    bounds = np.hstack([change.lower * zeros.lower, change.upper * zeros.upper])
    costs = np.atleast_2d(change.q)
    return spans_more_than(WIDEST, np.abs(bounds)) | spans_more_than(WIDEST, np.abs(costs))


def _linearised(change: QP, at: Points) -> tuple[Array, Any, Array, Any]:
    """Return  dq + dP x + dAᵀy  and  dC x,  and then the size of the largest terms of each."""
    cost = np.broadcast_to(change.q, at.x.shape)
    if not (len(change.P.row) or len(change.A.row)):
        return cost, 0.0, row_maxima(cost), 0.0
    rows = at.y[:, : change.m]
    cost = cost + change.P @ at.x + change.A.T @ rows
    moved = np.hstack([change.A @ at.x, np.zeros(at.x.shape)])
    terms = abs(change)
    dual_scale = terms.q + terms.P @ np.abs(at.x) + terms.A.T @ np.abs(rows)
    return cost, moved, row_maxima(dual_scale), row_maxima(terms.A @ np.abs(at.x))


def _stationarity_change(qp: QP, dx: Array, dy: Array) -> Array:
    """Return P dx + Cᵀdy."""
    return qp.P @ dx + qp.A.T @ dy[:, : qp.m] + dy[:, qp.m :]


def _stepped(batch: QP, change: QP) -> QP:
    """Return the batch after a small step along `change`."""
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
