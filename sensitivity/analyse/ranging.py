"""How far a parameter can move before the active set changes."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sensitivity.analyse.kinks import scaled_perturbation, step_unit
from sensitivity.analyse.structure import Structure
from sensitivity.solve.diagnosis import solve_lp
from sensitivity.sparse import Array, largest

_FAR = 1e9


class Reach(NamedTuple):
    """The length of the step, and the constraint that then changes state (None if none does)."""

    length: float
    constraint: int | None


def reach(structure: Structure, direction: Array) -> Reach:
    """The first step at which a slack or a multiplier reaches 0, by linear extrapolation."""
    optimum, qp = structure.optimum, structure.qp
    unit = step_unit(optimum, direction)
    change = optimum.scaling.apply(optimum.data_change(unit * direction))
    dx, dy = optimum.kkt.solve(*scaled_perturbation(optimum, direction))
    activity, speed = qp.activity(structure.x), qp.activity(dx)
    speed[: qp.m] += change.A @ structure.x
    noise, side, ranged = 1e-10 * (1 + largest(speed)), optimum.kkt.side, qp.lower < qp.upper
    to_upper = _steps(qp.upper - activity, (speed - change.upper) * (side <= 0) * ranged, noise)
    to_lower = _steps(activity - qp.lower, (change.lower - speed) * (side >= 0) * ranged, noise)
    first = _first(np.minimum(to_upper, to_lower))
    sign = structure.sign * ~structure.weak
    dual = _first(_steps(sign * structure.y, -sign * dy, 1e-12 * (1 + largest(dy))))
    if dual.length < first.length and structure.loose[1].any():
        dual = _dual_reach(structure, dy, change.A.T.tocsc(), first.length)
    first = min(first, dual, key=lambda each: each.length)
    return Reach(first.length * unit, first.constraint)


def is_exact(structure: Structure, parameter: int) -> bool:
    """True if the parameter enters only costs and bounds, and linearly: x* is then linear in it."""
    program = structure.optimum.program
    count = len(program.parameters)
    multiplied = np.unique(np.concatenate([program.matrix.atom, program.hessian.atom]))
    added = np.unique(np.concatenate([program.linear.atom, program.bounds.atom]))
    atoms = [*multiplied, *added[added > count]]
    return not any(parameter in program.parameters.inputs(atom) for atom in atoms)


def _steps(room: Array, speed: Array, noise: float) -> Array:
    return np.divide(
        np.maximum(room, 0), speed, out=np.full(len(room), np.inf), where=speed > noise
    )


def _first(steps: Array) -> Reach:
    return (
        Reach(float(steps.min()), int(steps.argmin()))
        if steps.min(initial=np.inf) < _FAR
        else Reach(np.inf, None)
    )


def _dual_reach(structure: Structure, dy: Array, coefficients: sp.spmatrix, most: float) -> Reach:
    """Multipliers that are not unique can shift among themselves, so the range is an LP:

    max t  such that some z of the right signs has  Cᵀz = Cᵀ(y + t dy).
    """
    kept = (structure.active & ~structure.weak).nonzero()[0]
    columns, sign, y = structure.transposed[:, kept], structure.sign[kept], structure.y[kept]
    lower = np.append(np.where(sign > 0, -np.abs(y), -np.inf), 0)
    upper = np.append(np.where(sign < 0, np.abs(y), np.inf), min(most, _FAR))
    cost, shift, m = np.append(0 * y, -1), np.zeros(len(dy)), structure.qp.m
    pull = columns @ dy[kept]
    found = Reach(0.0, None)
    # A parameter that multiplies variables acts through the shifted multipliers, so iterate.
    for _ in range(5 if coefficients.count_nonzero() else 1):
        moving = pull - coefficients @ shift[:m]
        moving[np.abs(moving) < 1e-12 * largest(moving)] = 0
        result = solve_lp(cost, sp.hstack([columns, -moving[:, None]]), 0, lower, upper)
        if result.status != 0 or result.x[-1] >= upper[-1]:
            return Reach(np.inf, None)
        blame = np.abs(result.lower.marginals + result.upper.marginals)[:-1]
        found = Reach(float(result.x[-1]), int(kept[blame.argmax()]))
        shift[kept] = (result.x[:-1] - found.length * dy[kept]) * structure.loose[1][kept]
    return found
