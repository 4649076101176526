"""How far a parameter can move before the active set changes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sensitivity.analyse.change import Change
from sensitivity.analyse.kinks import Piece
from sensitivity.analyse.structure import Structure
from sensitivity.solve.diagnosis import solve_lp
from sensitivity.solve.refine.roundoff import inherited_sizes, without_noise
from sensitivity.solve.scaling import low_quantile
from sensitivity.sparse import Array, largest


class Reach(NamedTuple):
    """The length of the step, and the constraint that then changes state (None if none does)."""

    length: float
    constraint: int | None


def reach(structure: Structure, direction: Array) -> Reach:
    """The first step at which a slack or a multiplier reaches 0, by linear extrapolation."""
    point, qp, change = structure.point, structure.qp, Change.along(structure.optimum, direction)
    linear, side = change.at(point), point.kkt.side
    dx, dy = point.kkt.nearest(-linear.cost, linear.bounds(side))
    linearised = replace(point.kkt, qp=replace(qp, q=linear.cost))
    sizes = inherited_sizes(linearised, dx, dy, linear.origin)
    activity, speed, ranged = qp.activity(point.x), qp.activity(dx), qp.lower < qp.upper
    rises = without_noise(speed - linear.upper, 100 * sizes.primal_scale) * (side <= 0) * ranged
    falls = without_noise(linear.lower - speed, 100 * sizes.primal_scale) * (side >= 0) * ranged
    to_upper, to_lower = _steps(qp.upper - activity, rises), _steps(activity - qp.lower, falls)
    first = _first(np.minimum(to_upper, to_lower))
    sign, dy = structure.sign * ~structure.weak, without_noise(dy, 100 * sizes.multipliers)
    dual = _first(_steps(sign * point.y, -sign * dy))
    if dual.length < first.length and structure.loose[1].any():
        dual = _dual_reach(structure, dy, change.data.A.T.tocsc(), first.length)
    return min(first, dual, key=lambda each: each.length)


def close_end(piece: Piece, within: float) -> Reach | None:
    """The end of the range, if a nearly degenerate constraint ends it `within` this step."""
    structure, linear = piece.structure, piece.linear
    point, qp, near = structure.point, structure.qp, structure.nearly_degenerate
    if piece.is_smooth:
        dx, dy = piece.derivative.dx, piece.derivative.dy
    else:
        dx, dy = point.kkt.nearest(-linear.cost, linear.bounds(point.kkt.side))
    moved = qp.activity(point.x + within * dx)
    upper, lower = qp.upper + within * linear.upper, qp.lower + within * linear.lower
    crosses = (moved > upper) | (moved < lower)
    flips = structure.sign * (point.y + within * dy) < 0
    if not (near & np.where(structure.active, flips, crosses)).any():
        return None
    end = reach(structure, piece.direction)
    return end if end.length < within else None


def is_exact(structure: Structure, parameter: int) -> bool:
    """True if the parameter enters only costs and bounds, and linearly: x* is then linear in it."""
    program = structure.optimum.program
    count = len(program.parameters)
    multiplied = np.unique(np.concatenate([program.matrix.atom, program.hessian.atom]))
    added = np.unique(np.concatenate([program.linear.atom, program.bounds.atom]))
    atoms = [*multiplied, *added[added > count]]
    return not any(parameter in program.parameters.inputs(atom) for atom in atoms)


def _steps(room: Array, speed: Array) -> Array:
    return np.divide(np.maximum(room, 0), speed, out=np.full(len(room), np.inf), where=speed > 0)


def _first(steps: Array) -> Reach:
    if np.isinf(steps).all():
        return Reach(np.inf, None)
    return Reach(float(steps.min()), int(steps.argmin()))


def _dual_reach(structure: Structure, dy: Array, coefficients: sp.spmatrix, most: float) -> Reach:
    """Multipliers that are not unique can shift among themselves, so the range is an LP:

    max t  such that some z of the right signs has  Cᵀz = Cᵀ(y + t dy).
    """
    kept = (structure.active & ~structure.weak).nonzero()[0]
    columns, sign, y = structure.transposed[:, kept], structure.sign[kept], structure.point.y[kept]
    # In units in which the multipliers that change, and their rates, are about 1.
    force, rate = low_quantile(y[dy[kept] != 0]) or low_quantile(y) or 1, largest(dy)
    y, dy, unit, coefficients = y / force, dy / rate, force / rate, coefficients * force / rate
    lower = np.append(np.where(sign > 0, -np.abs(y), -np.inf), 0)
    upper = np.append(np.where(sign < 0, np.abs(y), np.inf), min(most / unit, 1e15))
    cost, shift, m = np.append(0 * y, -1), np.zeros(len(dy)), structure.qp.m
    vjp = columns @ dy[kept]
    found = Reach(0.0, None)
    # A parameter that multiplies variables acts through the shifted multipliers, so iterate.
    for _ in range(5 if coefficients.count_nonzero() else 1):
        moving = vjp - coefficients @ shift[:m]
        moving[np.abs(moving) < 1e-12 * largest(moving)] = 0
        result = solve_lp(cost, sp.hstack([columns, -moving[:, None]]), 0, lower, upper)
        if result.status != 0 or result.x[-1] >= upper[-1]:
            return Reach(np.inf, None)
        blame = np.abs(result.lower.marginals + result.upper.marginals)[:-1]
        found = Reach(float(result.x[-1] * unit), int(kept[blame.argmax()]))
        shift[kept] = (result.x[:-1] - result.x[-1] * dy[kept]) * structure.loose[1][kept]
    return found
