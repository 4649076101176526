"""IPOPT's own point as an optimum, where no exact active set is needed, or none is found.

Each inequality has a small slack s and a multiplier y there, and the product sy stays as it is when
θ moves. That gives derivatives without a choice of active constraints, from the system

    [P   Cᵀ ] [dx]
    [C  −s/y] [dy]
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sensitivity.nonlinear.newton import ROUGH, LocalOptimum, scaling_at
from sensitivity.nonlinear.search import Instance, Point
from sensitivity.qp import QP
from sensitivity.solve.check import residuals
from sensitivity.solve.kkt import SHIFT
from sensitivity.sparse import Array, Index, Sides


def is_roughly_optimal(instance: Instance, point: Point) -> bool:
    """The KKT check, with the duality gap in the place of each product of slack and multiplier."""
    x, y = point.x, point.y
    qp = instance.program.local(x, y, instance.atoms, instance.bounds).qp
    found = residuals(qp, x, y)
    gap = np.abs(y) @ np.minimum(_slacks(qp, x, y), 1 + np.abs(qp.activity(x)))
    share = gap / (1 + np.abs(qp.P @ x + qp.q) @ np.abs(x))
    return all(each <= ROUGH for each in (found.feasibility, found.stationarity, share))


def _slacks(qp: QP, x: Array, y: Array) -> Array:
    """The distance to the bound that each multiplier presses on."""
    return np.abs(qp.bound(y) - qp.activity(x))


@dataclass(frozen=True, eq=False)
class InteriorKKT:
    """It stands in for a `KKT`. `rows` are the constraints with a multiplier, and `give` is s/y."""

    qp: QP
    side: Sides
    rows: Index
    give: Array

    def solve(self, a: Array, b: Array) -> tuple[Array, Array]:
        qp, n = self.qp, self.qp.n
        C = sp.vstack([qp.A.tocsc(), sp.eye(n)], format="csr")[self.rows]
        blocks = [[qp.P.tocsc() + SHIFT * sp.eye(n), C.T], [C, -sp.diags(self.give + SHIFT)]]
        step = splu(sp.bmat(blocks, format="csc")).solve(np.append(a, b[self.rows]))
        dy = np.zeros(len(b))
        dy[self.rows] = step[n:]
        return step[:n], dy


def interior_optimum(instance: Instance, point: Point, solver: str) -> LocalOptimum:
    """It has no `checked_point`, so it gives gradients, but no analysis of kinks or ranges."""
    x, y, program = point.x, point.y, instance.program
    local = program.local(x, y, instance.atoms, instance.bounds)
    unit = scaling_at(local.qp, x)
    scaled, force = unit.apply(local.qp), y / unit.multiplier
    is_equality = scaled.lower == scaled.upper
    slack = np.where(is_equality, 0, _slacks(scaled, x / unit.variable, force))
    rows = np.flatnonzero(is_equality | ((force != 0) & np.isfinite(slack)))
    give = slack[rows] / np.maximum(np.abs(force[rows]), 1e-30)
    side = np.where(y < 0, -1, 1).astype(np.int8)
    kkt: Any = InteriorKKT(scaled, side, rows, give)
    return LocalOptimum(
        program=program.moves(x, instance.atoms),
        theta=instance.theta,
        atoms=instance.atoms,
        qp=local.qp,
        scaling=unit,
        kkt=kkt,
        x=x,
        y=y,
        solver=solver,
        failures=(),
        cost=float(local.values[-1]),
        unsettled=np.ones(len(x) + len(y), dtype=bool),
    )
