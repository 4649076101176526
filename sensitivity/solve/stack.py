"""Many QPs of one pattern as one QP with a block for each, so that they share every call.

A `stack` is a QP whose arrays have a row for each member. So have x, y and the active sets here.
"""

from typing import Any, NamedTuple

import numpy as np

from sensitivity.qp import QP
from sensitivity.solve.kkt import factorise
from sensitivity.solve.polish import guess_sides, tight_sides
from sensitivity.solve.solvers.method import Method
from sensitivity.sparse import Array, Index, Mask, Sides, Triplets

TOLERANCE = 1e-10
"""The largest violation of a KKT condition, as a share of the size of its terms."""

_FLOOR = 1e-3
"""A condition whose terms are all about 0 is measured against this share of the largest."""


class Points(NamedTuple):
    """A point and an active set for each member."""

    x: Array
    y: Array
    side: Sides

    def of(self, members: Index | Mask) -> "Points":
        return Points(self.x[members], self.y[members], self.side[members])

    def put(self, members: Index | int, points: "Points") -> None:
        self.x[members], self.y[members], self.side[members] = points


class Joined:
    """Some members of a stack as one `qp`. It has all their rows first, and then all bounds."""

    def __init__(self, stack: QP, members: Index) -> None:
        self._count, self._m = len(members), stack.m
        P, A = _diagonal_blocks(stack.P, members), _diagonal_blocks(stack.A, members)
        lower, upper = self.flat(stack.lower[members]), self.flat(stack.upper[members])
        self.qp = QP(P, stack.q[members].ravel(), A, lower, upper)

    def flat(self, of_constraints: Any) -> Any:
        return np.concatenate([of_constraints[:, : self._m], of_constraints[:, self._m :]], None)

    def rows(self, of_constraints: Any) -> Any:
        """The inverse of `flat`."""
        parts = of_constraints[: self.qp.m], of_constraints[self.qp.m :]
        return np.hstack([part.reshape(self._count, len(part) // self._count) for part in parts])

    def solved_by(self, method: Method) -> Points:
        """A solver's rough answer, with the active set that it suggests."""
        x, y = method.run(self.qp)
        return Points(
            x.reshape(self._count, -1), self.rows(y), self.rows(guess_sides(self.qp, x, y))
        )

    def newton_step(self, start: Points) -> tuple[Points, Mask]:
        """Solve the KKT equations on each active set. Also gives which members pass the check.

        In the active sets that come back, each violated constraint has joined, and each whose
        multiplier had the wrong sign has left.
        """
        qp, m, side = self.qp, self.qp.m, self.flat(start.side)
        is_equality = qp.lower == qp.upper
        side[is_equality] = 1
        side[np.isinf(np.where(side > 0, qp.upper, qp.lower))] = 0
        bound = np.where(side > 0, qp.upper, np.where(side < 0, qp.lower, 0))
        x = np.where(side[m:] != 0, bound[m:], start.x.ravel())
        y = np.where(side != 0, self.flat(start.y), 0)
        gap = np.where(side != 0, bound - qp.activity(x), 0)
        dx, dy = factorise(qp, side).solve(-qp.stationarity(x, y), gap)
        x, y = x + dx, y + dy

        activity, is_wrong = qp.activity(x), (side * y < 0) & ~is_equality
        y[is_wrong] = 0
        above, below = activity - qp.upper, qp.lower - activity
        violation = np.where(side != 0, np.abs(activity - bound), np.maximum(above, below))
        lengths = self.rows(abs(qp).activity(np.abs(x)))
        forces = abs(qp).stationarity(np.abs(x), np.abs(y)).reshape(self._count, -1)
        imbalance = np.abs(qp.stationarity(x, y)).reshape(self._count, -1)
        slopes = np.abs(qp.P @ x) + np.abs(
            qp.q
        )  # Multipliers that cancel must not widen the check.
        forces = np.minimum(forces, 1e3 * _largest(slopes.reshape(self._count, -1)))
        is_violated = _exceeds(self.rows(violation), lengths)
        passes: Any = ~np.hstack([is_violated, _exceeds(imbalance, forces)]).any(axis=1)

        joins = self.flat(is_violated) & (side == 0)
        side[joins] = np.where(above > 0, 1, -1)[joins]
        side[is_wrong] = 0
        return Points(x.reshape(self._count, -1), self.rows(y), self.rows(side)), passes

    def adjoint(self, points: Points, a: Array, b: Array) -> tuple[Points, Mask]:
        """(v, w) with  Pv + Cᵀw = a  and  Cv = b  on all tight constraints, and where that is met.

        Elsewhere the solution or its multipliers are not unique, and (v, w) comes nearest.
        """
        qp, x, y = self.qp, points.x.ravel(), self.flat(points.y)
        side = tight_sides(qp, qp.activity(x), y)
        side = np.where(side != 0, side, self.flat(points.side))
        kkt, on_x, on_y = factorise(qp, side), a.ravel(), self.flat(b) * (side != 0)
        v, w = kkt.solve(on_x, on_y)
        misfit_x = on_x - qp.P @ v - qp.A.T @ w[: qp.m] - w[qp.m :]
        misfit_y = self.rows(on_y - qp.activity(v) * (side != 0))
        misfit = np.hstack([misfit_x.reshape(a.shape), misfit_y])
        is_met = (_largest(misfit) <= 1e-6 * _largest(np.hstack([a, b])))[:, 0]
        v, w = v.reshape(a.shape), self.rows(w)
        if not is_met.all():
            nearest_v, nearest_w = kkt.nearest(on_x, on_y)
            v[~is_met] = nearest_v.reshape(a.shape)[~is_met]
            w[~is_met] = self.rows(nearest_w)[~is_met]
        return Points(v, w, self.rows(side)), is_met


def settle(stack: QP, points: Points, members: Index, steps: int) -> Index:
    """Take Newton steps from the `points` of some members, in place. Returns those that fail.

    A member goes on only for as long as ever fewer of its constraints change their state.
    """
    failed, changes = [members[:0]], np.full(len(members), np.inf)
    for _ in range(steps):
        if not len(members):
            break
        start = points.of(members)
        try:
            found, passes = Joined(stack, members).newton_step(start)
        except np.linalg.LinAlgError:
            break
        points.put(members, found)
        changed = ((found.side != 0) != (start.side != 0)).sum(axis=1)
        is_near = _largest(found.x - start.x)[:, 0] < 100 * (1 + _largest(start.x)[:, 0])
        goes_on = ~passes & (changed <= changes) & is_near
        failed.append(members[~passes & ~goes_on])
        members, changes = members[goes_on], changed[goes_on]
    return np.sort(np.concatenate([*failed, members]))


def _diagonal_blocks(matrix: Triplets, members: Index) -> Triplets:
    (rows, cols), place = matrix.shape, np.arange(len(members))[:, None]
    row, col = matrix.row + rows * place, matrix.col + cols * place
    shape = rows * len(members), cols * len(members)
    return Triplets(row.ravel(), col.ravel(), matrix.value[members].ravel(), shape)


def _largest(values: Array) -> Array:
    """Of each row, as a column."""
    return np.abs(values).max(axis=1, initial=0, keepdims=True)


def _exceeds(errors: Array, sizes: Array) -> Mask:
    """NaN exceeds everything."""
    return ~(errors <= TOLERANCE * (sizes + _FLOOR * _largest(sizes)))
