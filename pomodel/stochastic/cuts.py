"""Choose the cuts of the stochastic program: which subsets of the scenarios to sum over."""

from collections.abc import Iterable

import numpy as np

from pomodel.exposure import Exposure
from pomodel.network.layout import Layout
from sensitivity.core import Array, Index, Mask

SLOTS = 32
"""Cuts per row. They are Params, so the model is compiled only when a line joins it."""


def line_rows(layout: Layout, numbers: Index) -> Index:
    """Return the rows of these flow limits: in their own direction, and then in the other."""
    first = 2 * len(layout.providers)
    return np.concatenate([first + numbers, first + layout.limits.count + numbers])


class Cuts:
    """The cuts of every row of the exposure to some flow `limits`.

    A row's mean excess is the mean of max(a·ξ + b, 0) over N scenarios. Any subset of those gives
    it the lower bound a·`error` + b·`share`, which is a cut.

    Attributes:
        rows: The number that each row would have in an exposure to all limits.
        error: Σξ / N over the subset, for each row and slot.
        share: The size of the subset over N. It is 0 in a slot that is empty.
    """

    def __init__(self, layout: Layout, errors: Array) -> None:
        providers = len(layout.providers)
        scenarios, resources = errors.shape
        self._layout = layout
        self._errors = errors
        self.limits = layout.limits.lines
        self.rows = np.append(np.arange(2 * providers), line_rows(layout, self.limits.numbers))
        self.error = np.zeros((len(self.rows), SLOTS, resources))
        self.share = np.zeros((len(self.rows), SLOTS))
        self._rounds_slack = np.zeros((len(self.rows), SLOTS), dtype=int)
        self._newsvendor = _newsvendor_sizes(layout, scenarios)

        # Each reserve starts with a cut for the total error, and one for each resource's own.
        up = np.arange(providers)
        down = providers + up
        directions = np.vstack([np.ones(resources), np.eye(resources)]) * layout.sign
        for slot, direction in enumerate(directions[: SLOTS // 2]):
            self._set_cuts(up, slot, errors @ -direction, self._newsvendor[up])
            self._set_cuts(down, slot, errors @ direction, self._newsvendor[down])

    def monitor(self, numbers: Iterable[int]) -> None:
        """Make room for the rows of any of these flow limits that are new."""
        known = set(self.limits.numbers.tolist())
        new = set(numbers) - known
        if not new:
            return
        self.limits = self._layout.limits.numbered(known | new)
        rows = line_rows(self._layout, np.array(sorted(new)))
        places = np.searchsorted(self.rows, rows)
        self.rows = np.insert(self.rows, places, rows)
        self.error = np.insert(self.error, places, 0, axis=0)
        self.share = np.insert(self.share, places, 0, axis=0)
        self._rounds_slack = np.insert(self._rounds_slack, places, 0, axis=0)

    @property
    def used(self) -> Mask:
        """Whether each slot of each row holds a cut."""
        return self.share > 0

    def values(self, exposure: Exposure) -> Array:
        """Return the value of each cut of each row."""
        return np.einsum("kcj,kj->kc", self.error, exposure.a) + self.share * exposure.b[:, None]

    def estimate(self, exposure: Exposure) -> Array:
        """Return the lower bound that the cuts give on each row's mean excess."""
        return self.values(exposure).max(axis=1).clip(0)

    def add(self, rows: Index, exposure: Exposure, excess: Array) -> None:
        """Give each row its exact cut and some beside it, in place of those longest slack."""
        # Dropping a cut that was tight a moment ago would let the solution return there.
        values = self.values(exposure)
        is_tight = values >= values.max(axis=1, keepdims=True).clip(0) - 1e-9
        self._rounds_slack = np.where(is_tight, 0, self._rounds_slack + 1)
        stalest = np.lexsort((values, -self._rounds_slack, self.used))
        for row in rows:
            exceeding = int((excess[row] > 0).sum())
            is_reserve = row < len(self._newsvendor)
            expected = self._newsvendor[row] if is_reserve else exceeding // 12
            wanted = [exceeding, exceeding // 3, 2 * exceeding, expected]
            sizes = np.unique(np.clip(wanted, 1, len(self._errors)))
            slots = stalest[row, : len(sizes)]
            self._set_cuts(row, slots, excess[row], sizes)
            self._rounds_slack[row, slots] = -1

    def _set_cuts(self, rows: Index | int, slots: Index | int, excess: Array, sizes: Index) -> None:
        """Store a cut for each of the `sizes`, over so many scenarios of the largest `excess`."""
        worst_first = self._errors[np.argsort(-excess, kind="stable")]
        sums = np.cumsum(worst_first, axis=0) / len(excess)
        self.error[rows, slots] = sums[sizes - 1]
        self.share[rows, slots] = sizes / len(excess)


def _newsvendor_sizes(layout: Layout, scenarios: int) -> Index:
    """Return how many scenarios each up and down reserve leaves uncovered, if nothing limits it."""
    offers = layout.reserve_prices.to_numpy()[layout.providers]
    shares = [offers / max(layout.prices.of_exceedance(kind), 1e-9) for kind in ("up", "down")]
    return np.ceil(scenarios * np.concatenate(shares)).clip(1, scenarios).astype(int)
