"""The two QPs that give a directional derivative where the active set does not hold.

Among all optimal x and y, the first picks those that the solution moves to at once: x minimises the
change of the Lagrangian, and y maximises it. The second is the problem on the critical cone there,
and its solution is (dx, dy). See Bonnans and Shapiro, Perturbation Analysis of Optimization
Problems, chapter 5. Neither takes a step, so no tie is too small to be seen.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from sensitivity.analyse.change import Change, Linearised
from sensitivity.analyse.structure import Structure
from sensitivity.compile.program import concave_variables
from sensitivity.qp import QP
from sensitivity.solve.diagnosis import Conflict, Ray
from sensitivity.solve.refine.checked_point import CheckedPoint
from sensitivity.solve.refine.refinement import Refinement
from sensitivity.solve.refine.roundoff import DataScales, without_noise
from sensitivity.solve.solvers import Solver
from sensitivity.sparse import Array, Mask, Sides, Triplets, diagonal, largest


class Landing(NamedTuple):
    """The optimal pair that a direction leads to, in scaled units.

    `gain` is what that adds to the slope of the optimal value, and `terms` sets its round-off.
    """

    x: Array
    y: Array
    gain: float
    terms: float


def landing(structure: Structure, change: Change, solver: Solver) -> Landing | None:
    """None if the problem has no solution nearby in this direction.

    The unknowns are the move u of the variables that are not unique, and (w, t) with Cw − t = r on
    the constraints whose multipliers are not. The multipliers of t's bounds are then the new y.
    """
    point, qp, linear = structure.point, structure.qp, change.at(structure.point)
    side = point.kkt.side
    if (linear.parting(qp) & (linear.lower > linear.upper)).any():
        return None
    if _stays(structure, change, linear):
        return Landing(point.x, point.y, 0.0, 0.0)
    moving, shifting = (np.flatnonzero(mask) for mask in structure.loose)
    C, dC = structure.transposed.T.tocsr(), _with_bounds(change.data.A)
    bends = _acts_on_ties(structure, change.data.P)
    curvature = change.data.P.select(moving, moving if bends else moving[:0])
    if bends and len(concave_variables(curvature)):
        return None

    # Rows: all constraints on u, then Pu = 0, then those of (w, t). Columns: u, w and t.
    matrix = sp.bmat(
        [
            [C[:, moving], sp.csr_matrix((len(side), qp.n)), None],
            [qp.P.tocsc()[:, moving], None, None],
            [dC[shifting][:, moving], C[shifting], -sp.eye(len(shifting))],
        ],
        format="csr",
    )
    bounds, free = linear.bounds(side), np.full(len(moving) + qp.n, np.inf)
    least, most = (limit - bounds for limit in _cone(qp, linear, side, np.zeros(len(side), bool)))
    lower, upper = _optimal_face(structure)
    lengths, forces = np.array(linear.origin.primal_scale), np.array(linear.origin.dual_scale)
    size = matrix.shape[1]
    problem = QP(
        replace(curvature, shape=(size, size)),
        np.concatenate([linear.cost[moving], np.zeros(qp.n), -point.y[shifting]]),
        Triplets.of(matrix),
        np.concatenate([lower, np.zeros(qp.n), bounds[shifting], -free, least[shifting]]),
        np.concatenate([upper, np.zeros(qp.n), bounds[shifting], free, most[shifting]]),
    )
    reached = np.where(structure.active, point.sizes.primal_scale, 0)
    origin = DataScales(
        0,
        np.concatenate([reached, np.zeros(qp.n), lengths[shifting], np.zeros(size)]),
        np.concatenate([forces[moving], np.zeros(qp.n), point.sizes.multipliers[shifting]]),
    )
    driven = np.concatenate([linear.cost[moving] != 0, np.zeros(size - len(moving), bool)])
    found = _solve_driven(problem, origin, driven, solver)
    if found is None:
        return None
    z, multipliers, solved = found
    x, y = point.x.copy(), point.y.copy()
    x[moving] += z[: len(moving)]
    t = slice(size - len(shifting), size)
    y[shifting] = np.where(solved[t], multipliers[t], y[shifting])
    gain = problem.q @ z + z @ (problem.P @ z) / 2
    terms = np.abs(z) @ np.array(origin.dual_scale) + np.abs(y - point.y) @ lengths
    return Landing(x, y, float(gain), float(terms))


def on_critical_cone(point: CheckedPoint, change: Change, solver: Solver) -> CheckedPoint | None:
    """min ½dxᵀP dx + cost · dx. What holds x stays tight, and what is only tight may let go."""
    qp, linear, side = point.kkt.qp, change.at(point), point.kkt.side
    cone = QP(qp.P, linear.cost, qp.A, *_cone(qp, linear, side, point.y != 0))
    start = *point.kkt.correction(-linear.cost, linear.bounds(side)), side
    with suppress(Conflict, Ray):
        return Refinement(cone, solver, linear.origin).solve(start)
    return None


def goes_on(point: CheckedPoint, slope: CheckedPoint, change: Change, solver: Solver) -> bool:
    """Whether some e keeps x + t·dx + t²·e feasible, where the coefficients change as well."""
    qp, side, none = point.kkt.qp, point.kkt.side * (slope.kkt.side != 0), np.zeros(len(point.x))
    lengths = np.concatenate([change.terms.A @ slope.sizes.variables, none])
    bend = without_noise(-np.concatenate([change.data.A @ slope.x, none]), lengths)
    if not bend[side != 0].any():
        return True
    bounds = _cone(qp, Linearised(none, bend, bend, DataScales()), side, np.zeros(len(side), bool))
    try:
        Refinement(
            QP(diagonal(none), none, qp.A, *bounds), solver, DataScales(0, lengths, 1)
        ).solve()
    except Conflict:
        return False
    return True


def _stays(structure: Structure, change: Change, linear: Linearised) -> bool:
    """True if only linear costs change, and each presses its variable against its bound."""
    if change.multiplies or linear.lower.any() or linear.upper.any():
        return False
    pushed = structure.loose[0] & (linear.cost != 0)
    return bool((structure.sign[structure.qp.m :] * linear.cost < 0)[pushed].all())


def _cone(qp: QP, linear: Linearised, side: Sides, held: Mask) -> tuple[Array, Array]:
    """The bounds on C dx: none on an inactive constraint, and equal ones on one that is `held`."""
    both, bounds = qp.lower == qp.upper, linear.bounds(side)
    lower = np.where(both | (side < 0), linear.lower, -np.inf)
    upper = np.where(both | (side > 0), linear.upper, np.inf)
    held = held | (both & ~linear.parting(qp))
    return np.where(held, bounds, lower), np.where(held, bounds, upper)


def _optimal_face(structure: Structure) -> tuple[Array, Array]:
    """The bounds on Cu that keep x + u optimal, given that Pu = 0."""
    qp, point = structure.qp, structure.point
    activity, held = qp.activity(point.x), structure.active & ~structure.weak
    lower, upper = (
        without_noise(b - activity, point.sizes.primal_scale) for b in (qp.lower, qp.upper)
    )
    return np.where(held, 0, np.minimum(lower, 0)), np.where(held, 0, np.maximum(upper, 0))


def _solve_driven(
    qp: QP, origin: DataScales, driven: Mask, solver: Solver
) -> tuple[Array, Array, Mask] | None:
    """(z, the multipliers of its bounds, which of them were solved for).

    A part of the problem stays at 0 unless it has a `driven` variable or a row that 0 violates.
    """
    m, size = qp.m, qp.m + qp.n
    ends = [qp.A.row, m + qp.P.row], [m + qp.A.col, m + qp.P.col]
    links = sp.coo_matrix(
        (np.ones(len(qp.A.row) + len(qp.P.row)), tuple(map(np.concatenate, ends))), (size, size)
    )
    group = connected_components(links, directed=False)[1]
    parted = np.isfinite(qp.lower) & np.isfinite(qp.upper) & (qp.lower < qp.upper)
    seeds = (qp.lower > 0) | (qp.upper < 0)
    seeds[m:] |= driven | parted[m:] | (qp.P.diagonal() != 0)
    kept = np.isin(group, group[seeds])
    rows, columns = np.flatnonzero(kept[:m]), np.flatnonzero(kept[m:])
    z, multipliers = np.zeros(qp.n), np.zeros(qp.n)
    origin = DataScales(
        0, np.array(origin.primal_scale)[kept], np.array(origin.dual_scale)[columns]
    )
    try:
        if kept.any():
            found = Refinement(qp.restricted(rows, columns, z), solver, origin).solve()
            z[columns], multipliers[columns] = found.x, found.y[len(rows) :]
    except (Conflict, Ray):
        return None
    return z, multipliers, kept[m:]


def _acts_on_ties(structure: Structure, matrix: Triplets) -> bool:
    return any(
        largest(matrix @ dx) > 1e-12 * largest(abs(matrix) @ np.abs(dx))
        for dx, _ in structure.null_vectors
    )


def _with_bounds(A: Triplets) -> sp.csr_matrix:
    """dC: the rows of the variables' bounds do not change."""
    return sp.vstack([A.tocsc(), sp.csr_matrix((A.shape[1], A.shape[1]))], format="csr")
