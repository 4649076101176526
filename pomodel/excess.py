"""The affine recourse under samples of errors: by how much each error exceeds each limit."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pomodel.exposure import AffineResponse
from sensitivity.core import Array, Index

EXCEEDED_MW = 1e-3
"""An error counts as an exceedance when some limit is exceeded by more than this."""

NOISE_MW = 1e-8
ERRORS_AT_ONCE = 8192
"""With about so many errors in a block, its arrays stay in the processor's cache."""


class Excess(NamedTuple):
    """aₖ·ξ + bₖ in `mw`, as periods × rows × errors, for a block of `periods`.

    It has only some `rows` of each period's exposure, among which are all that are at risk.
    `errors_mw` is periods × resources × errors.
    """

    periods: Index
    rows: Index
    errors_mw: Array
    mw: Array

    def of_rows(self, table: Array) -> Array:
        """Pick this block's entries from a table of all periods × all rows."""
        return table[self.periods[:, None], self.rows]

    @property
    def exceedance_rate(self) -> Array:
        """For each period, the share of its errors that exceed some limit."""
        return (self.mw.max(axis=1, initial=0) > EXCEEDED_MW).mean(axis=1)

    def cost(self, price: Array) -> Array:
        """Return each period's mean of Σₖ priceₖ [aₖ·ξ + bₖ]⁺."""
        return (price[self.rows] * np.maximum(self.mw, 0).mean(axis=2)).sum(axis=1)

    def vjp(self, on_excess: Array, grad_a: Array, grad_b: Array) -> None:
        """Carry a gradient by `mw` back, and write it into these gradients by a and by b."""
        place = self.periods[:, None], self.rows
        grad_a[place] = on_excess @ self.errors_mw.swapaxes(1, 2)
        grad_b[place] = on_excess.sum(axis=2)


def excess_at_risk(
    response: AffineResponse, errors: Sequence[Array], level: float = 0.0
) -> Iterator[Excess]:
    """Yield the excess of the rows that some error might lift above `level`, a block at a time.

    `errors` has a sample for each period, as errors × resources.
    """
    for periods, errors_mw in _blocks(errors):
        a = response.a[periods]
        b = response.b[periods]
        low = errors_mw.min(axis=2, keepdims=True)
        high = errors_mw.max(axis=2, keepdims=True)
        worst = (a @ (high + low) + np.abs(a) @ (high - low))[:, :, 0] / 2 + b
        is_safe = worst <= level + NOISE_MW
        count = (~is_safe).sum(axis=1).max()
        rows = is_safe.argsort(axis=1, kind="stable")[:, :count]
        place = np.arange(len(periods))[:, None], rows
        excess = a[place] @ errors_mw
        excess += b[place][:, :, None]
        yield Excess(periods, rows, errors_mw, excess)


def _blocks(errors: Sequence[Array]) -> Iterator[tuple[Index, Array]]:
    """Yield some periods whose samples are equally large, with those as one array."""
    by_size = defaultdict(list)
    for period, sample in enumerate(errors):
        by_size[len(sample)].append(period)
    for size, periods in by_size.items():
        length = max(ERRORS_AT_ONCE // size, 1)
        for first in range(0, len(periods), length):
            block = periods[first : first + length]
            yield np.array(block), np.array([errors[period].T for period in block], dtype=float)
