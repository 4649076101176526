"""Choose the cuts of the stochastic program: which subsets of the scenarios to sum over."""

from collections.abc import Iterable

import numpy as np

from pomodel.exposure import Exposure
from pomodel.network.layout import Layout
from sensitivity.core import Array, Index, Mask

SLOTS = 32
"""Cuts per row. They are Params, so the model is compiled only when a line joins it."""


def line_rows(layout: Layout, numbers: Index) -> Index:
    """The rows of these flow limits: in their own direction, and then in the other."""
    first = 2 * len(layout.providers)
    return np.concatenate([first + numbers, first + layout.limits.count + numbers])


class Cuts:
    """The cuts of every row of the exposure to some flow `limits`.

    `rows` has the number that each row would have in an exposure to all limits.
    """

    def __init__(self, layout: Layout, errors: Array) -> None:
        providers, (count, size) = len(layout.providers), errors.shape
        self._layout, self.limits = layout, layout.limits.lines
        self.rows = np.append(np.arange(2 * providers), line_rows(layout, self.limits.numbers))
        shape = len(self.rows), SLOTS
        self._errors, self.error, self.share = errors, np.zeros((*shape, size)), np.zeros(shape)
        self._idle = np.zeros(shape, dtype=int)
        # A reserve that nothing else limits leaves this many scenarios uncovered.
        offers = layout.reserve_prices.to_numpy()[layout.providers]
        shares = [offers / max(layout.prices.of_exceedance(kind), 1e-9) for kind in ("up", "down")]
        self._newsvendor = np.ceil(count * np.concatenate(shares)).clip(1, count).astype(int)
        directions = np.vstack([np.ones(size), np.eye(size)])[: SLOTS // 2] * layout.sign
        for way, rows in ((-1, slice(0, providers)), (1, slice(providers, 2 * providers))):
            for slot, direction in enumerate(directions):
                sums, sizes = self._tail_sums(errors @ (way * direction)), self._newsvendor[rows]
                self.error[rows, slot], self.share[rows, slot] = sums[sizes - 1], sizes / count

    def monitor(self, numbers: Iterable[int]) -> None:
        """Make room for the rows of any of these flow limits that are new."""
        known = set(self.limits.numbers.tolist())
        if new := set(numbers) - known:
            self.limits = self._layout.limits.numbered(known | new)
            rows = line_rows(self._layout, np.array(sorted(new)))
            places = np.searchsorted(self.rows, rows)
            self.rows = np.insert(self.rows, places, rows)
            self.error = np.insert(self.error, places, 0, axis=0)
            self.share = np.insert(self.share, places, 0, axis=0)
            self._idle = np.insert(self._idle, places, 0, axis=0)

    @property
    def used(self) -> Mask:
        return self.share > 0

    def values(self, exposure: Exposure) -> Array:
        return np.einsum("kcj,kj->kc", self.error, exposure.a) + self.share * exposure.b[:, None]

    def estimate(self, exposure: Exposure) -> Array:
        """What the cuts make of each row's mean excess."""
        return self.values(exposure).max(axis=1).clip(0)

    def add(self, rows: Index, exposure: Exposure, excess: Array) -> None:
        """For each row, the exact cut and some beside it, in place of the stalest ones."""
        count = len(self._errors)
        # Dropping a cut that was tight a moment ago would let the solution return there.
        values = self.values(exposure)
        tight = values >= values.max(axis=1, keepdims=True).clip(0) - 1e-9
        self._idle = np.where(tight, 0, self._idle + 1)
        stalest = np.lexsort((values, -self._idle, self.used))
        for k in rows:
            sums, exceeding = self._tail_sums(excess[k]), int((excess[k] > 0).sum())
            other = self._newsvendor[k] if k < len(self._newsvendor) else exceeding // 12
            sizes = np.unique(np.clip([exceeding, exceeding // 3, 2 * exceeding, other], 1, count))
            slots = stalest[k, : len(sizes)]
            self._idle[k, slots] = -1
            self.error[k, slots], self.share[k, slots] = sums[sizes - 1], sizes / count

    def _tail_sums(self, excess: Array) -> Array:
        """Row n − 1 is Σξ / N over the n scenarios with the largest excess."""
        return np.cumsum(self._errors[np.argsort(-excess, kind="stable")], axis=0) / len(excess)
