"""An optimum that lies next to the edge of the model's domain, as a saturated softmax does.

The slope of x·log(x) or of −√x is infinite at 0, so the optimum never lies on the bound x ≥ 0. But
it may lie within 10⁻⁴⁰ of it. A solver cannot tell that from an active bound, and a plain Newton
step leaves the domain. Here, a step multiplies or divides each such distance instead.
"""

from typing import NamedTuple

import numpy as np

from sensitivity.nonlinear.newton import LocalOptimum, local_optimum, scaling_at
from sensitivity.nonlinear.program import Local
from sensitivity.nonlinear.search import Instance, Point
from sensitivity.qp import QP
from sensitivity.solve.kkt import KKT, factorise
from sensitivity.solve.polish import TIGHT, polish, tight_sides
from sensitivity.solve.refine.checked_point import ACCEPTABLE, CheckedPoint
from sensitivity.solve.refine.roundoff import ROUNDOFF, DataScales, inherited_sizes, without_noise
from sensitivity.solve.scaling import Scaling, power_of_two
from sensitivity.sparse import Array, Index, Mask, Sides, largest

NEAR = 1e-4
"""A variable that is this near to a bound, or to 0, may be at an edge."""

NEAREST = 1e-150
"""A smaller distance is rounded up to this, since second derivatives divide by its square."""

MAX_STEPS = 200
"""The way down to `NEAREST` takes about half of these."""


class Edges(NamedTuple):
    """The variables at an edge, where each edge lies, and the sign of the way into the domain."""

    columns: Index
    places: Array
    inward: Array

    @property
    def minimum_distances(self) -> Array:
        return np.maximum(NEAREST, np.spacing(np.abs(self.places)))

    def distances(self, x: Array) -> Array:
        return self.inward * (x[self.columns] - self.places)

    def moved(self, x: Array, dx: Array) -> Array:
        """x + dx to first order, but no variable reaches its edge."""
        distances = self.distances(x)
        growth = self.inward * dx[self.columns] / distances
        distances = distances * (1 + np.abs(growth)) ** np.sign(growth)
        x = x + dx
        x[self.columns] = self.places + self.inward * np.maximum(distances, self.minimum_distances)
        return x


def optimum_at_edge(instance: Instance, point: Point, solver: str) -> LocalOptimum | None:
    """Return the optimum near the solver's point, or None if none is found at an edge."""
    edges = _edges_near(instance, point)
    if not len(edges.columns):
        return None
    try:
        return _by_newton(instance, edges, point, solver)
    except np.linalg.LinAlgError:
        return None


def _by_newton(instance: Instance, edges: Edges, point: Point, solver: str) -> LocalOptimum | None:
    """Take Newton steps until the point settles, and again after each change of the active set."""
    start = _solve_with_edges_fixed(instance, edges, point)
    if start is None:
        return None
    x, y, side = start
    for _ in range(MAX_STEPS):
        local = instance.program.local(x, y, instance.atoms, instance.bounds)
        if not (local.is_finite and (local.qp.P.diagonal()[edges.columns] > 0).all()):
            return None
        unit = _scaling(local, edges, x)
        scaled = unit.apply(local.qp)
        dx, dy = _newton_step(instance, local, edges, unit, x, y, side)
        following = edges.moved(x, dx)
        y = y + dy
        is_long = (np.abs(dy) > TIGHT * (unit.multiplier + np.abs(y))).any()
        if is_long or not _has_settled(edges, unit, x, following):
            x = following
            continue
        corrected = _corrected_sides(scaled, x / unit.variable, y / unit.multiplier, side)
        if np.array_equal(corrected, side):
            return _check_optimum(instance, edges, unit, Point(following, y), side, solver)
        side = corrected
        y = y * (side != 0)
    return None


def _edges_near(instance: Instance, point: Point) -> Edges:
    """Find the variables by which the model has no derivative at their nearby bound, or at 0."""
    x = point.x
    bounds = instance.bounds
    lower = bounds.lower[bounds.m :]
    upper = bounds.upper[bounds.m :]
    nearer = np.where(x - lower < upper - x, lower, upper)
    at_bound = _is_singular(instance, x, nearer)
    places = np.where(at_bound, nearer, 0.0)
    is_edge = at_bound | _is_singular(instance, x, np.zeros(len(x)))
    if is_edge.any():  # A singular point that variables share, as the tip of a cone, is no edge.
        P = instance.program.local(x, point.y, instance.atoms, bounds).qp.P
        is_edge[P.row[is_edge[P.row] & is_edge[P.col] & (P.row != P.col)]] = False
    columns = np.flatnonzero(is_edge)
    return Edges(columns, places[columns], np.sign(x - places)[columns])


def _is_singular(instance: Instance, x: Array, places: Array) -> Mask:
    """The variables that lie near their places, and by which there is no derivative there."""
    is_near = (np.abs(x - places) < NEAR) & (x != places)
    if not is_near.any():
        return is_near
    jacobian = instance.program.values(np.where(is_near, places, x), instance.atoms)[1]
    return is_near & np.isin(np.arange(len(x)), jacobian.col[~np.isfinite(jacobian.value)])


def _solve_with_edges_fixed(
    instance: Instance, edges: Edges, point: Point
) -> tuple[Array, Array, Sides] | None:
    """Fix the variables at an edge, and return x, y and the active set that the others need.

    The solver's own multipliers mislead: if all other shares are tiny, share ≤ 1 seems active.
    """
    local = instance.program.local(point.x, point.y, instance.atoms, instance.bounds)
    if not local.is_finite:
        return None
    qp = _without_edge_curvature(local, edges, point.x)
    fixed = qp.m + edges.columns
    qp.lower[fixed] = qp.upper[fixed] = point.x[edges.columns]
    is_equality = qp.lower == qp.upper
    unit = scaling_at(qp, point.x)
    y = point.y * is_equality / unit.multiplier
    found = polish(unit.apply(qp), point.x / unit.variable, y, is_equality.astype(np.int8))
    if found is None:
        return None
    side = found.side * (is_equality | (found.y != 0))
    side[fixed] = 0
    return point.x, found.y * unit.multiplier * (side != 0), side


def _without_edge_curvature(local: Local, edges: Edges, x: Array) -> QP:
    """The local QP with the same slopes at x, but linear in the variables at an edge."""
    qp = local.qp
    P = qp.P.where(~np.isin(qp.P.row, edges.columns) & ~np.isin(qp.P.col, edges.columns))
    return QP(P, local.gradient - P @ x, qp.A, qp.lower.copy(), qp.upper.copy())


def _scaling(local: Local, edges: Edges, x: Array) -> Scaling:
    """Scale the local QP so that the huge curvature of each variable at an edge is about 1."""
    rest = scaling_at(_without_edge_curvature(local, edges, x), x)
    variable = rest.variable.copy()
    curvature = local.qp.P.diagonal()[edges.columns]
    variable[edges.columns] = power_of_two(np.sqrt(rest.cost / curvature))
    return Scaling.of(local.qp, variable, rest.cost)


def _newton_step(
    instance: Instance, local: Local, edges: Edges, unit: Scaling, x: Array, y: Array, side: Sides
) -> tuple[Array, Array]:
    """Return (dx, dy) on this active set. A variable as near its edge as it can be stays there."""
    qp = local.qp
    descent = -_lagrangian_gradient(local, y)
    is_nearest = edges.distances(x) <= edges.minimum_distances
    is_pressed = edges.inward * descent[edges.columns] < 0
    descent[edges.columns[is_nearest & is_pressed]] = 0
    activity = np.concatenate([local.values[:-1], x])
    missing = np.where(side != 0, instance.bounds.bound(side) - activity, 0.0)
    kkt = factorise(unit.apply(qp), side)
    descent = descent * unit.variable / unit.cost
    dx, dy = kkt.nearest(descent, missing / unit.constraint)
    # Beside the others, these steps may be lost in round-off. Each has an equation of its own.
    left = descent - kkt.qp.P @ dx - kkt.qp.A.T @ dy[: qp.m] - dy[qp.m :]
    dx[edges.columns] += left[edges.columns] / kkt.qp.P.diagonal()[edges.columns]
    return dx * unit.variable, dy * unit.multiplier


def _has_settled(edges: Edges, unit: Scaling, x: Array, following: Array) -> bool:
    """Whether the step is tiny beside each variable's size, or its distance from its edge."""
    sizes = unit.variable.copy()
    sizes[edges.columns] = edges.distances(x)
    return bool((np.abs(following - x) <= TIGHT * sizes + 2 * np.spacing(np.abs(x))).all())


def _corrected_sides(qp: QP, x: Array, y: Array, side: Sides) -> Sides:
    """Drop the constraints whose multiplier has the wrong sign, and add those that are violated."""
    activity = qp.activity(x)
    margin = ROUNDOFF * abs(qp).activity(np.abs(x))
    is_wrong = (side * y < -ROUNDOFF * (1 + largest(y))) & (qp.lower != qp.upper)
    cases = [is_wrong, side != 0, activity < qp.lower - margin, activity > qp.upper + margin]
    return np.select(cases, [0, side, -1, 1], 0).astype(np.int8)


def _check_optimum(
    instance: Instance, edges: Edges, unit: Scaling, point: Point, side: Sides, solver: str
) -> LocalOptimum | None:
    """Return the optimum at this point, or None if the point fails the KKT conditions."""
    local = instance.program.local(point.x, point.y, instance.atoms, instance.bounds)
    scaled = unit.apply(local.qp)
    x = point.x / unit.variable
    y = point.y / unit.multiplier
    if not _is_barrier(local, edges, point):
        return None
    # What gradient is left on a variable at an edge could not move it to the next float.
    scaled.q[edges.columns] -= scaled.stationarity(x, y)[edges.columns]
    kkt = factorise(scaled, side)
    one = 1 / unit.variable
    one[edges.columns] = 1  # In its tiny unit, the user's 1 would seem a huge term.
    data_scales = DataScales(one=one)
    sizes = inherited_sizes(kkt, x, y, data_scales)
    sizes.multipliers[scaled.m + edges.columns] = 0  # These are tiny only by their units.
    y = without_noise(y, sizes.multipliers)
    kkt = factorise(scaled, _with_weakly_active(kkt, edges, x, y, sizes.primal_scale))
    checked_point = CheckedPoint(kkt, x, y, sizes, data_scales, was_flat=False)
    if not checked_point.max_residual <= ACCEPTABLE:
        return None
    return local_optimum(instance, local, unit, checked_point, solver)


def _is_barrier(local: Local, edges: Edges, point: Point) -> bool:
    """Whether the slope goes on growing towards each edge, so that it can balance any price.

    That of x·√x stays finite, so the optimum may lie on the bound, which then has a price.
    """
    gradient = _lagrangian_gradient(local, point.y)[edges.columns]
    growth = local.qp.P.diagonal()[edges.columns] * edges.distances(point.x)
    return bool((growth > 1e-7 * np.abs(gradient)).all())


def _lagrangian_gradient(local: Local, y: Array) -> Array:
    """∇f + Cᵀy. In the local QP's Px + q, the huge curvature would cancel its digits."""
    m = local.qp.m
    return local.gradient + local.qp.A.T @ y[:m] + y[m:]


def _with_weakly_active(kkt: KKT, edges: Edges, x: Array, y: Array, primal_scale: Array) -> Sides:
    """The active set with the constraints that are tight, but have no multiplier.

    One that only the variables at an edge can move, as share ≤ 1, is tight by round-off alone.
    """
    qp = kkt.qp
    perturbation = np.random.default_rng(0).uniform(1, 2, qp.n)
    perturbation[edges.columns] = 0
    dx, _ = kkt.correction(perturbation, 0 * y)
    can_move = np.abs(qp.activity(dx)) > 1e-5
    is_tight = qp.slack(x) <= ROUNDOFF * primal_scale
    tight = tight_sides(qp, qp.activity(x), y) * (is_tight & can_move)
    return np.where(kkt.side != 0, kkt.side, tight)
