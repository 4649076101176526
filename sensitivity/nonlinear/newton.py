"""Polish a solver's point by Newton steps: each solves the local QP on its active set."""

from dataclasses import dataclass, replace

import numpy as np

from sensitivity.compile.program import OBJECTIVE
from sensitivity.errors import listing
from sensitivity.nonlinear.program import Local
from sensitivity.nonlinear.search import Instance, Point
from sensitivity.qp import QP
from sensitivity.solve.check import residuals
from sensitivity.solve.kkt import KKT, factorise
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.polish import MAX_STEPS, guess_sides, polish
from sensitivity.solve.refine.checked_point import ACCEPTABLE, EXACT, CheckedPoint, solve_active_set
from sensitivity.solve.refine.roundoff import DataScales, sizes_from_rows
from sensitivity.solve.scaling import Scaling, power_of_two
from sensitivity.solve.solvers.method import NoAnswer
from sensitivity.sparse import Array, Mask, Sides, largest

MAX_ITERATIONS = 4
"""Each iteration takes two Newton steps."""

SETTLED = 1e-8
"""A point is final once a step changes the KKT system's solutions by less than this share."""

HIDDEN_TERMS = 1e-2
"""The scaled size that is allowed for terms that cancel inside a function, as in exp(x) − 1."""

ROUGH = 1e-6
"""The largest KKT residual, in the model's own units, of a point that does not settle."""

FLAT = 1e3
"""A row counts as flat if no step within this many times the variables' sizes reaches its bound."""


@dataclass(slots=True, kw_only=True)
class LocalOptimum(Optimum):
    """The optimum of the local QP, with the model's own `cost`.

    `unsettled` marks the variables, and then the multipliers, at which Newton's method did not
    converge. That happens only where the KKT matrix is singular or infinite at the exact solution.
    """

    cost: float
    unsettled: Mask

    def value(self, function: str = OBJECTIVE) -> float:
        return self.cost if function == OBJECTIVE else Optimum.value(self, function)

    def value_roundoff(self) -> float:
        return Optimum.value_roundoff(self) + 1e-16 * abs(self.cost)


def polish_by_newton(
    instance: Instance, point: Point, solver: str, steps: int = MAX_STEPS
) -> LocalOptimum:
    """Refine a solver's point to round-off. Raise NoAnswer if it is near no KKT point."""
    program = instance.program
    x, y, status = point
    local = program.local(x, y, instance.atoms, instance.bounds)
    if not local.is_finite:
        raise NoAnswer(f"{status}, at a point without derivatives")
    # An interior-point method leaves tiny multipliers on inactive constraints. They are no scale.
    y = y * (guess_sides(local.qp, x, y) != 0)
    local = program.local(x, y, instance.atoms, instance.bounds)
    unit = scaling_at(local.qp, x)
    scaled = unit.apply(local.qp)
    row_values = np.concatenate([np.abs(local.values[:-1]), 0 * x]) / unit.constraint
    data_scales = DataScales(1 / unit.variable, row_values + HIDDEN_TERMS, HIDDEN_TERMS)

    def local_at(x: Array, y: Array) -> Local:
        y = y * unit.multiplier
        return program.local(x * unit.variable, y, instance.atoms, instance.bounds)

    checked = None
    unsettled = np.ones(len(x) + len(y), dtype=bool)
    for _ in range(MAX_ITERATIONS):
        # One step finds the active set. The next, on that set, is solved to round-off.
        start = (x / unit.variable, y / unit.multiplier)
        rough = polish(scaled, *start, steps=steps)
        if rough is None:
            step = _solve_on_active_set(scaled, *start, guess_sides(scaled, *start), data_scales)
        else:
            between = local_at(rough.x, rough.y)
            qp = unit.apply(between.qp) if between.is_finite else scaled
            step = _solve_on_active_set(qp, rough.x, rough.y, rough.side, data_scales)
        if step is None:
            break
        following = local_at(step.x, step.y)
        if not following.is_finite:
            break
        local = following
        scaled = unit.apply(local.qp)
        x = step.x * unit.variable
        y = step.y * unit.multiplier
        unsettled = _contraction(step.kkt, scaled) > SETTLED
        # Residuals and derivatives belong to the QP at the new point, and not to the one before.
        is_equality = step.kkt.qp.lower == step.kkt.qp.upper
        scaled.lower[is_equality] = scaled.upper[is_equality]
        checked = replace(step, kkt=replace(step.kkt, qp=scaled))
        if checked.max_residual <= EXACT and not unsettled.any():
            break

    is_rough = max(residuals(local.qp, x, y)) > ROUGH
    is_feasible = _is_feasible(local.qp, x)
    if checked is None or (checked.max_residual > ACCEPTABLE and is_rough) or not is_feasible:
        tight = np.flatnonzero(guess_sides(local.qp, x, y))
        names = listing(program.frame.constraint_names[k] for k in tight) or "nothing"
        raise NoAnswer(f"{status}, but the KKT check fails there, with {names} active")
    unsettled[: len(x)] |= local.sharp
    checked = replace(checked, kkt=factorise(scaled, checked.kkt.side))
    return replace(local_optimum(instance, local, unit, checked, solver), unsettled=unsettled)


def local_optimum(
    instance: Instance, local: Local, unit: Scaling, checked_point: CheckedPoint, solver: str
) -> LocalOptimum:
    """The optimum at a point that has settled. `checked_point` has that point, scaled by `unit`."""
    x = checked_point.x * unit.variable
    y = checked_point.y * unit.multiplier
    return LocalOptimum(
        program=instance.program.linearise_in_atoms(x, instance.atoms),
        theta=instance.theta,
        atoms=instance.atoms,
        qp=local.qp,
        scaling=unit,
        kkt=checked_point.kkt,
        x=x,
        y=y,
        solver=solver,
        failures=(),
        checked_point=checked_point,
        cost=float(local.values[-1]),
        unsettled=np.zeros(len(x) + len(y), dtype=bool),
    )


def scaling_at(qp: QP, x: Array) -> Scaling:
    """Scale a local QP by the sizes at x, since its entries may be 0 but for round-off.

    A variable near 0 gets the size at which it would weigh as much as the objective or as one of
    its rows, but at most 1.
    """
    slope = np.abs(qp.P @ x + qp.q)
    curvature = np.abs(qp.P.diagonal())
    weight = largest(slope * np.abs(x) + curvature * x**2)
    steepness = slope + np.sqrt(curvature * weight)
    by_cost = np.divide(weight, steepness, out=np.zeros(qp.n), where=steepness > 0)
    natural = np.maximum(by_cost, sizes_from_rows(qp.A, np.abs(x)))
    variable = power_of_two(np.maximum(np.abs(x), np.minimum(natural, 1)))
    cost = max(largest(slope * variable), 1e-3 * largest(qp.P.scaled(variable, variable).value))
    unit = Scaling.of(qp, variable, cost)
    # A row may have no slope but for round-off, as x² + y² ≤ 1 at 0. Its slack gives its size then.
    slack = qp.slack(x)[: qp.m]
    is_flat = np.isfinite(slack) & (slack > FLAT * unit.constraint[: qp.m])
    unit.constraint[: qp.m][is_flat] = power_of_two(slack[is_flat])
    return unit


def _is_feasible(qp: QP, x: Array) -> bool:
    """Check feasibility in the model's own units, so that no scaling can hide a violation."""
    return bool((-qp.slack(x) <= ROUGH * (1 + abs(qp).activity(np.abs(x)))).all())


def _solve_on_active_set(
    qp: QP, x: Array, y: Array, side: Sides, data_scales: DataScales
) -> CheckedPoint | None:
    """Return the solution of the QP if it has this active set, and otherwise None."""
    try:
        checked_point = solve_active_set(qp, x, y, side, data_scales, None)
    except np.linalg.LinAlgError:
        return None
    return checked_point if checked_point.max_residual <= ACCEPTABLE else None


def _contraction(kkt: KKT, following: QP) -> Array:
    """K⁻¹ (K' − K) v for a random v, where K' is the KKT matrix after the step.

    This is Kantorovich's measure. Where it is small, the step has left an error that is smaller
    than the step by that factor. For x⁴ near 0 it stays large, however short the steps become.
    """
    qp = kkt.qp
    active = kkt.side != 0
    rng = np.random.default_rng(0)
    v = rng.uniform(0.5, 1, qp.n) * ~active[qp.m :]
    w = rng.uniform(0.5, 1, qp.m) * active[: qp.m]
    dP = replace(following.P, value=following.P.value - qp.P.value)
    dA = replace(following.A, value=following.A.value - qp.A.value)
    on_rows = np.concatenate([dA @ v, np.zeros(qp.n)]) * active
    dx, dy = kkt.correction(dP @ v + dA.T @ w, on_rows)
    return np.abs(np.concatenate([dx, dy]))
