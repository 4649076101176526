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
    """Yield a sentence for each condition that fails.

    `curved` has the entries of the Jacobian of (g, f) that vary with x, `unsettled` marks where
    Newton's method did not converge, and `descent` is a direction of negative curvature.
    """
    qp = structure.qp
    program = structure.optimum.program
    nonunique = structure.nonunique

    if np.append(nonunique.multipliers[: qp.m], False)[curved.row].any():
        names = _list_names(program.constraint_names, nonunique.multipliers)
        yield f"The active constraints {names} are not independent, and not all linear."
    if descent is not None:
        along = _describe_direction(structure, np.abs(descent) > 1e-3 * largest(descent))
        yield (
            "The second-order condition fails, so this may be a saddle point and no local optimum: "
            f"the Lagrangian curves the wrong way along {along}. Try another start."
        )
    in_lagrangian = np.append(structure.active[: qp.m], True)[curved.row]
    is_flat = nonunique.variables & np.isin(np.arange(qp.n), curved.col[in_lagrangian])
    if is_flat.any():
        yield (
            "The second-order condition cannot confirm a strict local optimum: the Lagrangian has "
            f"no curvature along {_describe_direction(structure, is_flat)}."
        )
    if unsettled.any():
        variables = _list_names(program.variable_names, unsettled[: qp.n])
        constraints = _list_names(program.constraint_names, unsettled[qp.n :])
        places = " and ".join(names for names in (variables, constraints) if names)
        yield (
            f"Newton's method does not converge at {places}, so the point has few good digits. At "
            "the exact solution, a curvature is 0 or infinite, or active constraints are dependent."
        )


def _list_names(names: list[str], chosen: Mask) -> str:
    return listing(names[k] for k in np.flatnonzero(chosen))


def _describe_direction(structure: Structure, moves: Mask) -> str:
    """Name the variables that move, and the active constraints that have any of them."""
    program = structure.optimum.program
    A = structure.qp.A
    touched = np.append(np.isin(np.arange(structure.qp.m), A.row[moves[A.col]]), moves)
    variables = _list_names(program.variable_names, moves)
    active = _list_names(program.constraint_names, touched & structure.active)
    return f"{variables} (with the active {active})" if active else variables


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
    qp = structure.qp
    kkt = structure.point.kkt
    free = np.flatnonzero(~structure.strong[qp.m :])
    rows = np.flatnonzero(structure.strong[: qp.m])
    P = qp.P.select(free, free)
    C = qp.A.select(rows, free).tocsc().tocsr()
    if not P.value.any():
        return None
    direction = np.zeros(qp.n)
    for penalty in PENALTIES:
        found = _negative_direction(P.tocsc() / largest(P.value), np.sqrt(penalty) * C)
        if found is None:
            return None
        direction[free] = found
        projected = kkt.correction(direction, np.zeros(qp.m + qp.n))[0]
        squared_norm = direction @ direction + projected @ projected
        if projected @ (qp.P @ projected) < -FLAT * largest(P.value) * squared_norm:
            return projected
    return direction


def _negative_direction(P: sp.spmatrix, C: sp.spmatrix) -> Array | None:
    """Return a direction in which P + CᵀC has negative curvature, or None if there is none.

    Without pivoting, LU is LDLᵀ, and D has the signs of the eigenvalues. A dense row would fill
    CᵀC. It borders the matrix instead, and adds one negative sign.
    """
    n = P.shape[0]
    is_dense = np.diff(C.indptr) > DENSE_ROW
    sparse = C[~is_dense]
    dense = C[is_dense]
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
