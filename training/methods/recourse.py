"""What the methods need to know of a recourse: its loss, and where to begin."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pomodel import Prices
from sensitivity.core import Array
from training.loop.losses import CVaR, ExceedanceCost, Loss
from training.loop.redispatch_loss import RedispatchCost
from training.scoring.outcomes import RealTime


class Levels(NamedTuple):
    """The shares of the errors to leave outside: `lower` as supply falls, `upper` as it rises.

    Supply falls when a load rises, so for a load the two change places.
    """

    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Scales:
    """The sizes that a system and its history suggest. Each array has an entry for each resource.

    `sign` is −1 for a load and +1 for others, `unit_mw` is the standard deviation of the error, and
    `reserve_price` is that of one of the cheaper generators.
    """

    sign: Array
    capacity_mw: Array
    unit_mw: Array
    reserve_price: float
    prices: Prices
    has_quick_starts: bool = False

    def newsvendor(self, price: float) -> float:
        """Return the share of errors to leave out, where a MW that is not covered has this price.

        At the optimum, reserve price = price × share.
        """
        return float(np.clip(self.reserve_price / max(price, 1e-9), 0.002, 0.4))


class AffineRecourse:
    """Generators follow the errors by the plan's fixed shares. `risk` is None without a target."""

    words = "with affine recourse"
    real_time = RealTime(affine=True)
    is_free = False
    """Whether real time may depart from the planned response. A richer set then gains nothing,
    and the lines may be left to real time, as a reserve rule leaves them."""

    def first_levels(self, scales: Scales, risk: float | None) -> Levels:
        price = max(scales.prices.of_exceedance("up"), scales.prices.of_exceedance("down"))
        level = scales.newsvendor(price) if risk is None else risk / 4
        return Levels(level, level)

    def loss(self, scales: Scales, risk: float | None, scenarios: int) -> Loss:
        if risk is None:
            return ExceedanceCost()
        return CVaR(
            risk=risk,
            multiplier=3 * scales.reserve_price,
            multiplier_step=0.05,
            threshold_step=0.002 * float(scales.unit_mw.mean()),
            track_rate=True,
        )


class RedispatchRecourse:
    """An operator moves the generators within their reserves, at the least cost."""

    words = "with redispatch"
    real_time = RealTime(redispatch=True)
    is_free = True

    def first_levels(self, scales: Scales, risk: float | None) -> Levels:
        """A surplus is only spilled, so far less of it is worth covering."""
        prices = scales.prices
        surplus_price = prices.of_exceedance("down")
        if (scales.sign > 0).any():  # Spilling also wastes the fuel that the wind would have saved.
            surplus_price = min(surplus_price, prices.curtailment + scales.reserve_price / 2)
        lower = scales.newsvendor(prices.of_exceedance("up"))
        if scales.has_quick_starts:  # A fall beyond the reserves then sheds no load.
            lower = max(lower, 0.05)
        if risk is not None:
            lower = min(lower, risk / 2)
        return Levels(lower, scales.newsvendor(surplus_price))

    def loss(self, scales: Scales, risk: float | None, scenarios: int) -> Loss:
        return RedispatchCost(scenarios=scenarios, risk=risk)


Recourse = AffineRecourse | RedispatchRecourse
RECOURSE: dict[str, Recourse] = {"affine": AffineRecourse(), "redispatch": RedispatchRecourse()}
