"""DC power flow from one sparse factorisation. The PTDF matrix itself is never formed."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pomodel.errors import InputError
from pomodel.network.graph import closes_a_loop, ends_of, islands, paths_from_roots
from sensitivity.core import Array, Index

BASE_MVA = 100.0
_TIE = 1e-7
"""A tie is a line with less than this share of the largest reactance."""


class PowerFlow:
    """flow = PTDF · injection + shift_flow, with the first bus of each island as its reference.

    The angles of the `others` give the injections there, and the flows without `shift_flow`.
    The angles at the ends of a tie agree in nearly all their digits, and subtracting them would
    lose its flow. So in a grid that `has_ties`, the far end's angle is counted from the near end's.
    The lines at the positions `out` keep their place, but join nothing and carry nothing.
    """

    def __init__(self, buses: pd.Index, lines: pd.DataFrame, out: tuple[int, ...] = ()) -> None:
        self._tables = buses, lines, out
        self.in_service = ~np.isin(np.arange(len(lines)), out)
        self.ends = ends_of(buses, lines)
        count = len(lines)
        incidence = sp.csr_matrix(
            (np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), self.ends.ravel())),
            shape=(count, len(buses)),
        )
        live_ends = self.ends[:, self.in_service]
        self.island = islands(len(buses), live_ends)
        references = np.unique(self.island, return_index=True)[1]
        self.others = np.setdiff1d(np.arange(len(buses)), references)
        ties = _ties(len(buses), live_ends, lines.reactance.to_numpy()[self.in_service])
        self.has_ties = len(ties) > 0
        # The angle of each bus is the sum of some of the unknowns. Without ties, it is its own.
        self._sums = paths_from_roots(len(buses), live_ends[:, ties])[:, self.others]
        self._sums_transposed = self._sums.T.tocsr()
        self._drops = (incidence @ self._sums).sorted_indices()  # θ_from − θ_to of each line
        self._susceptance = BASE_MVA / lines.reactance.to_numpy() * self.in_service  # MW per radian
        self.flow_per_angle = (sp.diags(self._susceptance) @ self._drops).tocsr()
        self._transposed = self.flow_per_angle.T.tocsr()
        self.injection_per_angle = (self._drops.T @ self.flow_per_angle).tocsr()
        try:
            self._angles = splu(self.injection_per_angle.tocsc())
        except RuntimeError:
            raise InputError(
                "The network has no unique power flow: positive and negative reactances cancel."
            ) from None
        pushed = -self._susceptance * np.radians(lines.shift_deg.to_numpy())
        self._pushed_out = incidence.T @ pushed
        self.shift_flow = pushed - self.apply(self._pushed_out)

    def __reduce__(self) -> tuple[Any, ...]:
        return PowerFlow, self._tables  # A factorisation cannot be sent to a worker.

    def apply(self, injection: Array) -> Array:
        """PTDF · injection, for a vector or for each column of a matrix."""
        return self.flow_per_angle @ self._angles.solve(self._sums_transposed @ injection)

    def angles(self, injection: Array) -> Array:
        """Each bus's angle, in radians."""
        return self._sums @ self._angles.solve(
            self._sums_transposed @ (injection - self._pushed_out)
        )

    def apply_transposed(self, weights: Array) -> Array:
        """PTDFᵀ · weights."""
        return self._sums @ self._angles.solve(self._transposed @ weights)

    def transfers(self, lines: Index, across: Index) -> Array:
        """The flow on each of `lines` for a MW sent between the ends of each line in `across`."""
        angles = self._angles.solve(self.flow_per_angle[lines].toarray().T)
        return (self._drops[across] @ angles).T

    def detours(self, lines: Index) -> Array:
        """The share of a transfer between each line's own ends that takes other paths.

        A path's share of the transfer is its share of Σ flow · drop. Unlike 1 less the line's own
        flow, that keeps its digits when it is tiny.
        """
        drops = self._drops @ self._angles.solve(self._drops[lines].toarray().T)
        own = lines, np.arange(len(lines))
        whole = drops[own]
        drops[own] = 0
        return np.divide(self._susceptance @ drops**2, whole, np.ones(len(lines)), where=whole != 0)

    def row(self, line: int) -> Array:
        """One row of the PTDF, with rounding noise set to 0."""
        unit = np.zeros(self.flow_per_angle.shape[0])
        unit[line] = 1
        row = self.apply_transposed(unit)
        return np.where(np.abs(row) > 1e-12, row, 0.0)


def _ties(bus_count: int, ends: Index, reactance: Array) -> Index:
    """The positions of the ties, without the one of the largest reactance in any loop of them."""
    size = np.abs(reactance)
    ties = np.flatnonzero(size < _TIE * size.max(initial=0))
    ties = ties[np.argsort(size[ties], kind="stable")]
    return ties[~closes_a_loop(bus_count, ends[:, ties])]
