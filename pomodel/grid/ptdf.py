"""DC power flow from one sparse factorisation. The PTDF matrix itself is never formed."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pomodel.errors import InputError
from sensitivity.sparse import Array, Index

BASE_MVA = 100.0


def islands(buses: pd.Index, lines: pd.DataFrame) -> Index:
    """For each bus, a number that it shares with the buses that AC lines join it to."""
    ends = buses.get_indexer(lines.from_bus), buses.get_indexer(lines.to_bus)
    graph = sp.coo_matrix((np.ones(len(lines)), ends), shape=(len(buses), len(buses)))
    return connected_components(graph, directed=False)[1]


class PowerFlow:
    """flow = PTDF · injection + shift_flow, with the first bus of each island as its reference.

    The angles of the `others` give the injections there, and the flows without `shift_flow`.
    """

    def __init__(self, buses: pd.Index, lines: pd.DataFrame) -> None:
        self._tables = buses, lines
        count = len(lines)
        ends = np.concatenate([buses.get_indexer(lines[end]) for end in ("from_bus", "to_bus")])
        self._ends = ends.reshape(2, count)
        incidence = sp.csr_matrix(
            (np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), ends)),
            shape=(count, len(buses)),
        )
        self.island = islands(buses, lines)
        references = np.unique(self.island, return_index=True)[1]
        self.others = np.setdiff1d(np.arange(len(buses)), references)
        susceptance = BASE_MVA / lines.reactance.to_numpy()  # MW per radian
        self.flow_per_angle = (sp.diags(susceptance) @ incidence[:, self.others]).tocsr()
        self._transposed = self.flow_per_angle.T.tocsr()
        self.injection_per_angle = (incidence[:, self.others].T @ self.flow_per_angle).tocsr()
        try:
            self._angles = splu(self.injection_per_angle.tocsc())
        except RuntimeError:
            raise InputError(
                "The network has no unique power flow: positive and negative reactances cancel."
            ) from None
        pushed = -susceptance * np.radians(lines.shift_deg.to_numpy())
        self.shift_flow = pushed - self.apply(incidence.T @ pushed)

    def __reduce__(self) -> tuple[Any, ...]:
        return PowerFlow, self._tables  # A factorisation cannot be sent to a worker.

    def apply(self, injection: Array) -> Array:
        """PTDF · injection, for a vector or for each column of a matrix."""
        return self.flow_per_angle @ self._angles.solve(injection[self.others])

    def apply_transposed(self, weights: Array) -> Array:
        """PTDFᵀ · weights."""
        result = np.zeros((len(self.island), *weights.shape[1:]))
        result[self.others] = self._angles.solve(self._transposed @ weights)
        return result

    def transfers(self, lines: Index, across: Index) -> Array:
        """The flow on each of `lines` for a MW sent between the ends of each line in `across`."""
        rows = np.zeros((len(self.island), len(lines)))
        rows[self.others] = self._angles.solve(self.flow_per_angle[lines].toarray().T)
        start, end = self._ends[:, across]
        return (rows[start] - rows[end]).T

    def row(self, line: int) -> Array:
        """One row of the PTDF, with rounding noise set to 0."""
        unit = np.zeros(self.flow_per_angle.shape[0])
        unit[line] = 1
        row = self.apply_transposed(unit)
        return np.where(np.abs(row) > 1e-12, row, 0.0)
