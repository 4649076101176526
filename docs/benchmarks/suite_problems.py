"""Netlib's LPs and Maros and Mészáros's QPs, as numbers and as Pyomo models."""

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from highspy._core import _Highs
from scipy.io import loadmat


class Numbers(NamedTuple):
    """min ½xᵀPx + qᵀx + constant,  with lower ≤ (Ax, x) ≤ upper."""

    P: sp.csr_matrix
    q: np.ndarray
    constant: float
    A: sp.csr_matrix
    lower: np.ndarray
    upper: np.ndarray


def read(path):
    return read_mps(path) if path.suffix == ".mps" else read_mat(path)


def read_mps(path):
    highs = _Highs()  # Its subclass prints a banner.
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    lp = highs.getLp()
    columns = lp.a_matrix_
    n = lp.num_col_
    A = sp.csc_matrix((columns.value_, columns.index_, columns.start_), (lp.num_row_, n))
    lower = np.r_[lp.row_lower_, lp.col_lower_]
    upper = np.r_[lp.row_upper_, lp.col_upper_]
    no_curvature = sp.csr_matrix((n, n))
    return Numbers(no_curvature, np.array(lp.col_cost_), lp.offset_, A.tocsr(), lower, upper)


def read_mat(path):
    data = loadmat(path)
    q, lower, upper = (data[key].ravel().astype(float) for key in "qlu")
    P, A = (sp.csr_matrix(data[key], dtype=float) for key in "PA")
    lower[lower <= -9e19] = -np.inf
    upper[upper >= 9e19] = np.inf
    return Numbers(P, q, float(data["r"].item()), A[: -len(q)], lower, upper)


def as_model(numbers, on_costs, on_bounds):
    """Parameter t[k] adds row k of `on_costs` to q, and row k of `on_bounds` to both bounds."""
    A = numbers.A
    P = numbers.P.tocoo()
    m, n = A.shape
    model = pyo.ConcreteModel()
    model.t = pyo.Param(range(len(on_costs)), initialize=0.0, mutable=True)

    def moved(value, rates):
        return float(value) + pyo.quicksum(float(rates[k]) * model.t[k] for k in rates.nonzero()[0])

    def limits(i):
        ends = numbers.lower[i], numbers.upper[i]
        return tuple(moved(end, on_bounds[:, i]) if np.isfinite(end) else None for end in ends)

    model.x = x = pyo.Var(range(n), bounds=lambda _, j: limits(m + j))

    @model.Constraint(range(m))
    def row(_, i):
        span = slice(A.indptr[i], A.indptr[i + 1])
        lower, upper = limits(i)
        if span.start == span.stop or (lower is None and upper is None):
            return pyo.Constraint.Skip
        terms = zip(A.data[span].tolist(), A.indices[span].tolist(), strict=True)
        body = pyo.quicksum(a * x[j] for a, j in terms)
        return body == upper if numbers.lower[i] == numbers.upper[i] else (lower, body, upper)

    curved = zip(P.data.tolist(), P.row.tolist(), P.col.tolist(), strict=True)
    model.cost = pyo.Objective(
        expr=pyo.quicksum(moved(numbers.q[j], on_costs[:, j]) * x[j] for j in range(n))
        + pyo.quicksum((p / 2 if i == j else p) * x[i] * x[j] for p, i, j in curved if i <= j)
        + numbers.constant
    )
    return model
