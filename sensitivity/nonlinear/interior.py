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
from sensitivity.solve.check import residuals, violations
from sensitivity.solve.kkt import SHIFT
from sensitivity.sparse import Array, Index, Sides


def is_roughly_optimal(instance: Instance, point: Point) -> bool:
    """Check the KKT conditions, with the relative duality gap in the place of complementarity."""
    x, y, _ = point
    qp = instance.program.local(x, y, instance.atoms, instance.bounds).qp
    found = residuals(qp, x, y)
    activity = qp.activity(x)
    slack = violations(qp, x, y, activity).gaps
    gap = np.abs(y) @ np.minimum(slack, 1 + np.abs(activity))
    relative_gap = gap / (1 + np.abs(qp.P @ x + qp.q) @ np.abs(x))
    return all(each <= ROUGH for each in (found.feasibility, found.stationarity, relative_gap))


@dataclass(frozen=True, eq=False)
class InteriorKKT:
    """The KKT system at an interior point. `rows` have a multiplier, and `slack_ratios` is s/y."""

    qp: QP
    side: Sides
    rows: Index
    slack_ratios: Array

    def solve(self, a: Array, b: Array) -> tuple[Array, Array]:
        qp = self.qp
        n = qp.n
        C = sp.vstack([qp.A.tocsc(), sp.eye(n)], format="csr")[self.rows]
        blocks = [
            [qp.P.tocsc() + SHIFT * sp.eye(n), C.T],
            [C, -sp.diags(self.slack_ratios + SHIFT)],
        ]
        step = splu(sp.bmat(blocks, format="csc")).solve(np.append(a, b[self.rows]))
        dy = np.zeros(len(b))
        dy[self.rows] = step[n:]
        return step[:n], dy


def interior_optimum(instance: Instance, point: Point, solver: str) -> LocalOptimum:
    """Take the solver's point as the optimum. It has gradients, but no kinks or ranges."""
    x, y, _ = point
    program = instance.program
    local = program.local(x, y, instance.atoms, instance.bounds)
    unit = scaling_at(local.qp, x)
    scaled = unit.apply(local.qp)
    scaled_x = x / unit.variable
    scaled_y = y / unit.multiplier
    gaps = violations(scaled, scaled_x, scaled_y, scaled.activity(scaled_x)).gaps
    is_equality = scaled.lower == scaled.upper
    slack = np.where(is_equality, 0, gaps)
    rows = np.flatnonzero(is_equality | ((scaled_y != 0) & np.isfinite(slack)))
    slack_ratios = slack[rows] / np.maximum(np.abs(scaled_y[rows]), 1e-30)
    side = np.where(y < 0, -1, 1).astype(np.int8)
    kkt: Any = InteriorKKT(scaled, side, rows, slack_ratios)
    return LocalOptimum(
        program=program.linearise_in_atoms(x, instance.atoms),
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
