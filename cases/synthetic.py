"""Studies with made-up contexts and errors, drawn as in the paper's 5-bus case."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cases.study import Study
from pomodel import System
from training import History, NormalErrors

MOST_LOADS = 20
"""With more loaded buses than this, demand varies as one total."""


@dataclass(frozen=True, kw_only=True)
class Synthetic:
    """Each demand and forecast is uniform from `low` to `high` times its nominal value."""

    train: int = 1500
    test: int = 500
    low: float = 0.5
    high: float = 1.1
    relative_std: float = 0.15
    correlation: float = 0.5


def synthetic_study(name: str, system: System, design: Synthetic, seed: int) -> Study:
    rng, count = np.random.default_rng([seed, 0, 1]), design.train + design.test
    capacity = np.array([resource.capacity_mw for resource in system.resources])
    truth = NormalErrors(capacity, design.relative_std, design.correlation)
    loads = system.network.buses.demand_mw.loc[lambda mw: mw != 0].add_prefix("demand_")
    if not 0 < len(loads) <= MOST_LOADS:
        loads = pd.Series({"demand": loads.sum()})
    nominal = np.concatenate([loads, system.context().forecast_mw])
    # Training pairs are independent. Test contexts form a Latin hypercube: the same distribution,
    # but a mean cost that depends far less on the luck of the draw.
    strata = np.argsort(rng.random((design.test, len(nominal))), axis=0)
    uniform = rng.random((count, len(nominal)))
    uniform[design.train :] = (strata + uniform[design.train :]) / design.test
    drawn = nominal * (design.low + (design.high - design.low) * uniform)
    demand, forecast = drawn[:, : len(loads)], np.minimum(drawn[:, len(loads) :], capacity)
    names = system.resource_names
    table = pd.DataFrame(
        np.hstack([demand, forecast, forecast + truth.draw(forecast, rng)]),
        pd.RangeIndex(1, count + 1),
        [*loads.index, *(f"{each}_{kind}" for kind in ("forecast", "actual") for each in names)],
    )
    train, test = (History(part, names) for part in (table[: design.train], table[design.train :]))
    return Study(name=name, system=system, train=train, test=test, truth=truth, seed=seed)
