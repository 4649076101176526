"""How far a parameter can move before the active set changes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sensitivity.analyse.kinks import Piece
from sensitivity.analyse.structure import Structure
from sensitivity.solve.diagnosis import solve_lp
from sensitivity.solve.refine.roundoff import inherited_sizes, without_noise
from sensitivity.solve.scaling import low_quantile
from sensitivity.sparse import Array, largest


class Breakpoint(NamedTuple):
    """The length of a step, and the constraint that then changes state (None if none does)."""

    step: float
    constraint: int | None


def first_breakpoint(piece: Piece) -> Breakpoint:
    """Find the first step at which a slack or a multiplier reaches 0, by linear extrapolation."""
    structure = piece.structure
    linear = piece.linear
    point = structure.point
    qp = structure.qp
    dx, dy = piece.least_squares_derivative()
    linearised = replace(point.kkt, qp=replace(qp, q=linear.cost))
    sizes = inherited_sizes(linearised, dx, dy, linear.scales)

    activity = qp.activity(point.x)
    rate = qp.activity(dx)
    is_inequality = qp.lower < qp.upper
    can_rise = is_inequality & (point.kkt.side <= 0)
    can_fall = is_inequality & (point.kkt.side >= 0)
    rise = without_noise(rate - linear.upper, 100 * sizes.primal_scale) * can_rise
    fall = without_noise(linear.lower - rate, 100 * sizes.primal_scale) * can_fall
    to_upper = _ratios(qp.upper - activity, rise)
    to_lower = _ratios(activity - qp.lower, fall)
    primal = _shortest(np.minimum(to_upper, to_lower))

    sign = structure.sign * ~structure.weak
    dy = without_noise(dy, 100 * sizes.multipliers)
    dual = _shortest(_ratios(sign * point.y, -sign * dy))
    if dual.step < primal.step and structure.nonunique.multipliers.any():
        dual = _dual_breakpoint(structure, dy, piece.change.data.A.T.tocsc(), primal.step)
    return dual if dual.step < primal.step else primal


def nearby_breakpoint(piece: Piece, within: float) -> Breakpoint | None:
    """Return the first breakpoint, if a nearly degenerate constraint puts it `within` this step."""
    structure = piece.structure
    point = structure.point
    qp = structure.qp
    if piece.is_smooth:
        dx = piece.derivative.dx
        dy = piece.derivative.dy
    else:
        dx, dy = piece.least_squares_derivative()
    activity = qp.activity(point.x + within * dx)
    upper = qp.upper + within * piece.linear.upper
    lower = qp.lower + within * piece.linear.lower
    is_violated = (activity > upper) | (activity < lower)
    has_wrong_sign = structure.sign * (point.y + within * dy) < 0
    switches = np.where(structure.active, has_wrong_sign, is_violated)
    if not (structure.nearly_degenerate & switches).any():
        return None
    end = first_breakpoint(piece)
    return end if end.step < within else None


def is_linear_in(structure: Structure, parameter: int) -> bool:
    """Return whether x* is linear in a parameter, which then enters only q and bounds, linearly."""
    program = structure.optimum.program
    in_matrices = np.unique(np.concatenate([program.matrix.atom, program.hessian.atom]))
    in_vectors = np.unique(np.concatenate([program.linear.atom, program.bounds.atom]))
    is_formula = in_vectors > len(program.parameters)  # φ begins with 1 and θ.
    atoms = [*in_matrices, *in_vectors[is_formula]]
    return not any(parameter in program.parameters.inputs(atom) for atom in atoms)


def _ratios(slack: Array, rate: Array) -> Array:
    """Return the steps at which each slack is used up, as in the simplex method's ratio test."""
    return np.divide(np.maximum(slack, 0), rate, out=np.full(len(slack), np.inf), where=rate > 0)


def _shortest(steps: Array) -> Breakpoint:
    if np.isinf(steps).all():
        return Breakpoint(np.inf, None)
    return Breakpoint(float(steps.min()), int(steps.argmin()))


def _dual_breakpoint(
    structure: Structure, dy: Array, dA_transposed: sp.spmatrix, max_step: float
) -> Breakpoint:
    """Find how far multipliers that are not unique keep their signs, by an LP.

    They can shift among themselves:  max t  such that some z of the right signs has
    Cᵀz = Cᵀ(y + t dy).
    """
    kept = np.flatnonzero(structure.strong)
    columns = structure.transposed[:, kept]
    sign = structure.sign[kept]
    y = structure.point.y[kept]

    # Choose units in which the multipliers that change, and their rates, are about 1.
    y_unit = low_quantile(y[dy[kept] != 0]) or low_quantile(y) or 1
    dy_unit = largest(dy)
    step_unit = y_unit / dy_unit
    y = y / y_unit
    dy = dy / dy_unit
    dA_transposed = dA_transposed * y_unit / dy_unit

    # The unknowns are z − y, and then t.
    lower = np.append(np.where(sign > 0, -np.abs(y), -np.inf), 0)
    upper = np.append(np.where(sign < 0, np.abs(y), np.inf), min(max_step / step_unit, 1e15))
    cost = np.append(0 * y, -1)
    unshifted_rate = columns @ dy[kept]
    shift = np.zeros(len(dy))
    found = Breakpoint(0.0, None)
    # A parameter that multiplies variables acts through the shifted multipliers, so iterate.
    for _ in range(5 if dA_transposed.count_nonzero() else 1):
        rate = unshifted_rate - dA_transposed @ shift[: structure.qp.m]
        rate[np.abs(rate) < 1e-12 * largest(rate)] = 0
        result = solve_lp(cost, sp.hstack([columns, -rate[:, None]]), 0, lower, upper)
        if result.status != 0 or result.x[-1] >= upper[-1]:
            return Breakpoint(np.inf, None)
        step = result.x[-1]
        reduced_costs = np.abs(result.lower.marginals + result.upper.marginals)[:-1]
        found = Breakpoint(float(step * step_unit), int(kept[reduced_costs.argmax()]))
        shift[kept] = (result.x[:-1] - step * dy[kept]) * structure.nonunique.multipliers[kept]
    return found
