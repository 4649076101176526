"""What the derivatives of a nonlinear model rest on, beyond the KKT conditions.

The local QP stands for the model if its multipliers are unique wherever they weigh a Hessian, and
if the Lagrangian curves upwards along the active constraints. Weakly active constraints need no
check here, since the analysis of that QP gives their one-sided derivatives.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu, spsolve_triangular

from sensitivity.analyse.structure import Structure
from sensitivity.errors import listing
from sensitivity.sparse import Array, Mask, Triplets, largest

PENALTIES = (1e2, 1e5, 1e8)
FLAT = 1e-12
"""A curvature under this share of the largest one counts as 0."""

DENSE_ROW = 100


def faults(
    structure: Structure, curved: Triplets, unsettled: Mask, descent: Array | None
) -> Iterator[str]:
    """A sentence for each condition that fails.

    `curved` is as in `NonlinearProgram`, and `descent` is from `descent_direction`.
    """
    program, m, n = structure.optimum.program, structure.qp.m, structure.qp.n
    variables, constraints = program.variable_names, program.constraint_names
    moves, shifts = structure.nonunique

    def named(names: list[str], chosen: Mask) -> str:
        return listing(names[k] for k in np.flatnonzero(chosen))

    def along(direction: Mask) -> str:
        """The variables, and the active constraints that have any of them."""
        A = structure.qp.A
        touched = np.append(np.isin(np.arange(m), A.row[direction[A.col]]), direction)
        tight = named(constraints, touched & structure.active)
        return named(variables, direction) + (f" (with the active {tight})" if tight else "")

    if np.append(shifts[:m], False)[curved.row].any():
        yield (
            f"The active constraints {named(constraints, shifts)} are not independent, and not all "
            "linear."
        )
    if descent is not None:
        falling = np.abs(descent) > 1e-3 * largest(descent)
        yield (
            "The second-order condition fails, so this may be a saddle point and no local optimum: "
            f"the Lagrangian curves the wrong way along {along(falling)}. Try another start."
        )
    in_curve = curved.col[np.append(structure.active[:m], True)[curved.row]]
    if (flat := moves & np.isin(np.arange(n), in_curve)).any():
        yield (
            "The second-order condition cannot confirm a strict local optimum: the Lagrangian has "
            f"no curvature along {along(flat)}."
        )
    if unsettled.any():
        places = [named(variables, unsettled[:n]), named(constraints, unsettled[n:])]
        yield (
            f"Newton's method does not converge at {' and '.join(filter(None, places))}, so the "
            "point has few good digits. At the exact solution, a curvature is 0 or infinite, or "
            "active constraints are dependent."
        )


def is_feasible_direction(structure: Structure, direction: Array) -> bool:
    """Whether this direction, or its opposite, breaks no weakly active constraint."""
    outward = (structure.sign * structure.qp.activity(direction))[structure.weak]
    noise = 1e-9 * largest(direction)
    return bool((outward <= noise).all() or (outward >= -noise).all())


def descent_direction(structure: Structure) -> Array | None:
    """A direction d with Cd = 0 and dᵀPd < 0, or None if there is none.

    There is none just if P + ρCᵀC is positive semidefinite for a large enough ρ. A larger ρ could
    hide a slight descent in its round-off, so each direction that turns up is tried first.
    """
    qp, kkt = structure.qp, structure.point.kkt
    is_held = structure.active & ~structure.weak
    free, rows = np.flatnonzero(~is_held[qp.m :]), np.flatnonzero(is_held[: qp.m])
    P, C = qp.P.select(free, free), qp.A.select(rows, free).tocsc().tocsr()
    if not P.value.any():
        return None
    direction = np.zeros(qp.n)
    for penalty in PENALTIES:
        found = _negative_direction(P.tocsc() / largest(P.value), np.sqrt(penalty) * C)
        if found is None:
            return None
        direction[free] = found
        within = kkt.correction(direction, np.zeros(qp.m + qp.n))[0]
        lengths = direction @ direction + within @ within
        if within @ (qp.P @ within) < -FLAT * largest(P.value) * lengths:
            return within
    return direction


def _negative_direction(P: sp.spmatrix, C: sp.spmatrix) -> Array | None:
    """Of P + CᵀC. Without pivoting, LU is LDLᵀ, and D has the signs of the eigenvalues.

    A dense row would fill CᵀC. It borders the matrix instead, and adds one negative sign.
    """
    is_dense, n = np.diff(C.indptr) > DENSE_ROW, P.shape[0]
    sparse, dense = C[~is_dense], C[is_dense]
    core = P + sparse.T @ sparse
    core += sp.diags(FLAT + 1e-14 * np.abs(core.diagonal()))
    matrix = sp.bmat([[core, dense.T], [dense, -sp.eye(dense.shape[0])]], format="csc")
    lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    negative = np.flatnonzero(lu.U.diagonal() < 0)
    if len(negative) <= dense.shape[0]:
        return None
    pivot = np.zeros(matrix.shape[0])
    pivot[negative[0]] = 1
    return spsolve_triangular(lu.U.tocsr(), pivot, lower=False)[lu.perm_c][:n]
