"""The KKT system with labels, in the model's own units."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, onenormest

from sensitivity.analyse.structure import Structure
from sensitivity.sparse import Triplets

MAX_LABELS = 60


class KKTView:
    """[[P, Cᵀ], [C, 0]]: the Hessian P of the minimised objective, and the active constraints C.

    Rows and columns are the variables, then the active constraints, bounds included.
    """

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        program = structure.optimum.program
        qp = structure.optimum.qp
        self._variables = pd.Index(program.variable_names)
        self._constraints = pd.Index(program.constraint_names)[structure.active]
        self._P = qp.P.tocsc()
        self._C = sp.vstack([qp.A.tocsc(), sp.eye(qp.n)], format="csr")[structure.active]

    def __repr__(self) -> str:
        sizes = f"{len(self._variables)} variables and {len(self._constraints)} active constraints"
        return f"KKT system of {sizes}, condition about {self.condition:.1e}"

    @property
    def hessian(self) -> pd.DataFrame:
        return pd.DataFrame(self._P.toarray(), self._variables, self._variables)

    @property
    def active_rows(self) -> pd.DataFrame:
        return pd.DataFrame(self._C.toarray(), self._constraints, self._variables)

    @property
    def labels(self) -> pd.Index:
        return self._variables.append(self._constraints)

    @property
    def sparse(self) -> sp.csc_matrix:
        """The matrix for scipy, in the order of `labels`."""
        matrix = sp.bmat([[self._P, self._C.T], [self._C, None]], format="csc")
        matrix.eliminate_zeros()
        return matrix

    @property
    def matrix(self) -> pd.DataFrame:
        return pd.DataFrame(self.sparse.toarray(), self.labels, self.labels)

    @property
    def right_hand_side(self) -> pd.DataFrame:
        """For each parameter, the column r for which `matrix` · (dx, dy) = r."""
        optimum = self._structure.optimum
        columns = []
        for direction in np.eye(len(optimum.theta)):
            d = optimum.data_change(direction)
            cost = d.P @ optimum.x + d.q + d.A.T @ optimum.y[: d.m]
            bounds = d.bound(optimum.kkt.side)
            bounds[: d.m] -= d.A @ optimum.x
            columns.append(np.concatenate([-cost, bounds[self._structure.active]]))
        table = np.reshape(columns, (-1, len(self.labels))).T + 0.0
        return pd.DataFrame(table, self.labels, optimum.program.parameters.names)

    @cached_property
    def condition(self) -> float:
        """A 1-norm estimate, after scaling and without redundant rows; inf if x is not unique."""
        structure = self._structure
        if structure.nonunique.variables.any():
            return np.inf
        kkt = structure.factorise(structure.strong & ~structure.redundant)
        K: Triplets = kkt.matrix
        if not K.shape[0]:
            return 1.0

        def solve(rhs: Any) -> Any:
            return kkt.refine(np.ravel(rhs))

        inverse = LinearOperator(K.shape, matvec=solve, rmatvec=solve, dtype=float)
        return float(abs(K.tocsc()).sum(axis=0).max() * onenormest(inverse, t=1))

    def plot(self, ax: Any = None) -> Any:
        """Draw the sparsity pattern on matplotlib axes, and return them."""
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots(figsize=(8, 8), layout="constrained")[1]
        matrix = self.sparse.tocoo()
        size = len(self.labels)
        n = len(self._variables)
        marker = min(10, max(0.7, 250 / max(size, 1)))
        in_hessian = (matrix.row < n) & (matrix.col < n)
        for part, colour, name in (
            (in_hessian, "#D55E00", "Hessian P"),
            (~in_hessian, "#0072B2", "active constraints C"),
        ):
            ax.plot(matrix.col[part], matrix.row[part], "s", ms=marker, mew=0, c=colour, label=name)
        for line in (ax.axhline, ax.axvline):
            line(n - 0.5, color="0.5", linewidth=0.8)
        ax.set(xlim=(-0.5, size - 0.5), ylim=(size - 0.5, -0.5), title="KKT matrix")
        if size <= MAX_LABELS:
            style = {"fontsize": 9 if size <= 25 else 6, "parse_math": False}
            ax.set_xticks(range(size), self.labels, rotation=90, **style)
            ax.set_yticks(range(size), self.labels, **style)
        else:
            ax.set(xlabel="variables, then active constraints", ylabel="equations")
        ax.legend(loc="lower right", markerscale=8 / marker)
        return ax
