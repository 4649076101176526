"""The two QPs that give a directional derivative where the active set does not hold.

Among all optimal x and y, the first picks the limit of the solution as the step goes to 0: x
minimises the change of the Lagrangian, and y maximises it. The second is the problem on the
critical cone there, and its solution is (dx, dy). See Bonnans and Shapiro, Perturbation Analysis of
Optimization Problems, chapter 5. Neither takes a step, so no tie is too small to be seen.
"""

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


class LimitPoint(NamedTuple):
    """The optimal pair that the solution tends to as the step goes to 0, in scaled units.

    `gain` is what the move there adds to the derivative of the optimal value, and `gain_scale` is
    the size of the terms in that.
    """

    x: Array
    y: Array
    gain: float = 0.0
    gain_scale: float = 0.0


def find_limit_point(structure: Structure, change: Change, solver: Solver) -> LimitPoint | None:
    """Solve the first QP. Return None if the problem has no solution nearby in this direction."""
    point = structure.point
    linear = change.at(point)
    if (linear.splits_equality(structure.qp) & (linear.lower > linear.upper)).any():
        return None
    if _keeps_the_point(structure, change, linear):
        return LimitPoint(point.x, point.y)

    variables = np.flatnonzero(structure.nonunique.variables)
    constraints = np.flatnonzero(structure.nonunique.multipliers)
    is_curved = _acts_on_ties(structure, change.data.P)
    curvature = change.data.P.select(variables, variables if is_curved else variables[:0])
    if is_curved and len(concave_variables(curvature)):
        return None

    problem, scales = _limit_problem(structure, change, linear, curvature)
    has_cost = np.zeros(problem.n, dtype=bool)
    has_cost[: len(variables)] = linear.cost[variables] != 0
    found = _solve_affected_parts(problem, scales, has_cost, solver)
    if found is None:
        return None
    z, multipliers, is_solved = found

    x = point.x.copy()
    x[variables] += z[: len(variables)]
    y = point.y.copy()
    t = slice(problem.n - len(constraints), problem.n)
    y[constraints] = np.where(is_solved[t], multipliers[t], y[constraints])
    gain = problem.q @ z + z @ (problem.P @ z) / 2
    from_x = np.abs(z) @ np.array(scales.dual_scale)
    from_y = np.abs(y - point.y) @ np.array(linear.scales.primal_scale)
    return LimitPoint(x, y, float(gain), float(from_x + from_y))


def solve_on_critical_cone(
    point: CheckedPoint, change: Change, solver: Solver
) -> CheckedPoint | None:
    """Solve the second QP, min ½dxᵀP dx + cost · dx. Return None if it has no solution.

    A constraint with a multiplier stays tight, and one that is only tight may become slack.
    """
    qp = point.kkt.qp
    side = point.kkt.side
    linear = change.at(point)
    lower, upper = _cone_bounds(qp, linear, side, is_held=point.y != 0)
    cone = QP(qp.P, linear.cost, qp.A, lower, upper)
    dx, dy = point.kkt.correction(-linear.cost, linear.active_bounds(side))
    try:
        return Refinement(cone, solver, linear.scales).solve((dx, dy, side))
    except (Conflict, Ray):
        return None


def is_feasible_to_second_order(
    point: CheckedPoint, derivative: CheckedPoint, change: Change, solver: Solver
) -> bool:
    """Return whether some e keeps x + t·dx + t²·e feasible, as the coefficients change too."""
    qp = point.kkt.qp
    side = point.kkt.side * (derivative.kkt.side != 0)
    zeros = np.zeros(qp.n)
    primal_scale = np.concatenate([change.terms.A @ derivative.sizes.variables, zeros])
    shift = without_noise(-np.concatenate([change.data.A @ derivative.x, zeros]), primal_scale)
    if not shift[side != 0].any():
        return True
    lower, upper = _cone_bounds(qp, Linearised(zeros, shift, shift, DataScales()), side)
    feasibility = QP(diagonal(zeros), zeros, qp.A, lower, upper)
    try:
        Refinement(feasibility, solver, DataScales(0, primal_scale, 1)).solve()
    except Conflict:
        return False
    return True


def _limit_problem(
    structure: Structure, change: Change, linear: Linearised, curvature: Triplets
) -> tuple[QP, DataScales]:
    """Build the first QP, with the sizes of the terms in its data.

    The unknowns are the move u of the variables that are not unique, and (w, t) with Cw − t = r on
    the constraints whose multipliers are not. The multipliers of t's bounds are then the new y.
    """
    point = structure.point
    qp = structure.qp
    side = point.kkt.side
    variables = np.flatnonzero(structure.nonunique.variables)
    constraints = np.flatnonzero(structure.nonunique.multipliers)
    C = structure.transposed.T.tocsr()
    dC = sp.vstack([change.data.A.tocsc(), sp.csr_matrix((qp.n, qp.n))], format="csr")

    # Rows: all constraints on u, then Pu = 0, then those of (w, t). Columns: u, w and t.
    matrix = sp.bmat(
        [
            [C[:, variables], sp.csr_matrix((len(side), qp.n)), None],
            [qp.P.tocsc()[:, variables], None, None],
            [dC[constraints][:, variables], C[constraints], -sp.eye(len(constraints))],
        ],
        format="csr",
    )
    size = matrix.shape[1]
    zeros = np.zeros(qp.n)
    free = np.full(len(variables) + qp.n, np.inf)
    r = linear.active_bounds(side)[constraints]
    face_lower, face_upper = _optimal_face(structure)
    cone_lower, cone_upper = _cone_bounds(qp, linear, side)
    problem = QP(
        replace(curvature, shape=(size, size)),
        np.concatenate([linear.cost[variables], zeros, -point.y[constraints]]),
        Triplets.of(matrix),
        np.concatenate([face_lower, zeros, r, -free, cone_lower[constraints] - r]),
        np.concatenate([face_upper, zeros, r, free, cone_upper[constraints] - r]),
    )

    face_scale = np.where(structure.active, point.sizes.primal_scale, 0)
    r_scale = np.array(linear.scales.primal_scale)[constraints]
    cost_scale = np.array(linear.scales.dual_scale)[variables]
    primal_scale = np.concatenate([face_scale, zeros, r_scale, np.zeros(size)])
    dual_scale = np.concatenate([cost_scale, zeros, point.sizes.multipliers[constraints]])
    return problem, DataScales(0, primal_scale, dual_scale)


def _keeps_the_point(structure: Structure, change: Change, linear: Linearised) -> bool:
    """Return whether only linear costs change, and each presses its variable against its bound."""
    if change.moves_matrices or linear.lower.any() or linear.upper.any():
        return False
    has_cost = structure.nonunique.variables & (linear.cost != 0)
    is_pressed = structure.sign[structure.qp.m :] * linear.cost < 0
    return bool(is_pressed[has_cost].all())


def _cone_bounds(
    qp: QP, linear: Linearised, side: Sides, is_held: Mask | bool = False
) -> tuple[Array, Array]:
    """Return the bounds on C dx: none on an inactive constraint, and equal ones where `is_held`."""
    is_equality = qp.lower == qp.upper
    lower = np.where(is_equality | (side < 0), linear.lower, -np.inf)
    upper = np.where(is_equality | (side > 0), linear.upper, np.inf)
    stays_tight = is_held | (is_equality & ~linear.splits_equality(qp))
    bounds = linear.active_bounds(side)
    return np.where(stays_tight, bounds, lower), np.where(stays_tight, bounds, upper)


def _optimal_face(structure: Structure) -> tuple[Array, Array]:
    """Return the bounds on Cu that keep x + u optimal, given that Pu = 0."""
    qp = structure.qp
    point = structure.point
    activity = qp.activity(point.x)
    lower = np.minimum(without_noise(qp.lower - activity, point.sizes.primal_scale), 0)
    upper = np.maximum(without_noise(qp.upper - activity, point.sizes.primal_scale), 0)
    return np.where(structure.strong, 0, lower), np.where(structure.strong, 0, upper)


def _solve_affected_parts(
    qp: QP, scales: DataScales, has_cost: Mask, solver: Solver
) -> tuple[Array, Array, Mask] | None:
    """Solve those independent parts of a QP whose solution may differ from 0.

    Return z, the multipliers of its bounds, and the mask of the variables that were solved for.
    Return None if there is no solution.
    """
    m = qp.m
    size = qp.m + qp.n
    tails = np.concatenate([qp.A.row, m + qp.P.row])
    heads = np.concatenate([m + qp.A.col, m + qp.P.col])
    graph = sp.coo_matrix((np.ones(len(tails)), (tails, heads)), (size, size))
    part = connected_components(graph, directed=False)[1]

    is_ranged = np.isfinite(qp.lower) & np.isfinite(qp.upper) & (qp.lower < qp.upper)
    is_affected = (qp.lower > 0) | (qp.upper < 0)
    is_affected[m:] |= has_cost | is_ranged[m:] | (qp.P.diagonal() != 0)
    kept = np.isin(part, part[is_affected])
    rows = np.flatnonzero(kept[:m])
    columns = np.flatnonzero(kept[m:])

    z = np.zeros(qp.n)
    multipliers = np.zeros(qp.n)
    if kept.any():
        primal_scale = np.array(scales.primal_scale)[kept]
        dual_scale = np.array(scales.dual_scale)[columns]
        restricted = qp.restricted(rows, columns, z)
        try:
            found = Refinement(restricted, solver, DataScales(0, primal_scale, dual_scale)).solve()
        except (Conflict, Ray):
            return None
        z[columns] = found.x
        multipliers[columns] = found.y[len(rows) :]
    return z, multipliers, kept[m:]


def _acts_on_ties(structure: Structure, matrix: Triplets) -> bool:
    """Return whether matrix · dx is more than round-off for some dx that keeps x optimal."""
    return any(
        largest(matrix @ dx) > 1e-12 * largest(abs(matrix) @ np.abs(dx))
        for dx, _ in structure.null_vectors
    )
