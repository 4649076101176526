"""Studies with made-up contexts and errors, drawn as in the paper's 5-bus case."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cases.studies.study import FEWEST_ROWS, Study
from pomodel import InputError, System, checks
from pomodel.network.resources import capacities
from pomodel.network.system import layout_of
from training import History, NormalErrors
from training.data.validation import trusted

MOST_LOADS = 20
"""With more loaded buses than this, demand varies as one total."""


@dataclass(frozen=True, kw_only=True)
class Synthetic:
    """How `synthetic_study` draws its contexts and errors.

    Attributes:
        train: The number of training contexts, each with one error.
        test: The number of test contexts.
        demand_range: Each bus's demand is uniform over this range, as a multiple of its nominal
            value. With more than 20 loads, demand varies as one total.
        forecast_range: The same for each forecast, which is kept within the capacity.
        relative_std: The standard deviation of the normal errors, as a share of the forecast.
        correlation: The correlation between the errors of any two resources.
    """

    train: int = 1500
    test: int = 500
    demand_range: Sequence[float] = (0.7, 1.0)
    forecast_range: Sequence[float] = (0.5, 1.1)
    relative_std: float = 0.15
    correlation: float = 0.5

    def __post_init__(self) -> None:
        checks.whole_number(self.train, "train", FEWEST_ROWS, 5_000_000)
        checks.whole_number(self.test, "test", 2, 10_000)
        checks.number(self.relative_std, "relative_std", 0, 10)
        checks.number(self.correlation, "correlation", -1, 1)
        for name in ("demand_range", "forecast_range"):
            low, high = checks.vector(getattr(self, name), name, ["low", "high"])
            if not 0 <= low <= high:
                raise InputError(f"{name} must be [low, high], with 0 <= low <= high.")
        vars(self).update(train=int(self.train), test=int(self.test))


def synthetic_study(
    system: System, design: Synthetic | None = None, *, seed: int = 0, name: str = "study"
) -> Study:
    """A study with made-up contexts, whose errors have a known distribution.

    Args:
        system: Any system with at least one resource.
        design: How many contexts to draw, and from what; by default, `Synthetic()`.
        seed: The seed of the contexts and errors.
        name: The name that results and reports show.

    Examples:
        ```python
        study = synthetic_study(system, Synthetic(train=500, relative_std=0.25), seed=1)
        ```
    """
    design, capacity = design or Synthetic(), capacities(system.resources)
    if not len(capacity):
        raise InputError("A study needs at least one uncertain resource.")
    least = -1 / max(len(capacity) - 1, 1)
    checks.number(design.correlation, f"The correlation of {len(capacity)} resources", least)
    rng, count = np.random.default_rng([seed, 0, 1]), design.train + design.test
    truth = NormalErrors(capacity, design.relative_std, design.correlation)
    by_bus = system.network.buses.demand_mw
    loads = by_bus[by_bus != 0].add_prefix("demand_")
    if not 0 < len(loads) <= MOST_LOADS:
        loads = pd.Series({"demand": loads.sum()})
    nominal = np.concatenate([loads, layout_of(system).nominal_mw])
    # Training pairs are independent. Test contexts form a Latin hypercube: the same distribution,
    # but a mean cost that depends far less on the luck of the draw.
    strata = np.argsort(rng.random((design.test, len(nominal))), axis=0)
    uniform = rng.random((count, len(nominal)))
    uniform[design.train :] = (strata + uniform[design.train :]) / design.test
    low, high = np.array(
        [design.demand_range] * len(loads) + [design.forecast_range] * len(capacity)
    ).T
    drawn = nominal * (low + (high - low) * uniform)
    demand, forecast = drawn[:, : len(loads)], np.minimum(drawn[:, len(loads) :], capacity)
    for j, buses in layout_of(system).demand_buses.items():
        if "demand" in loads:
            forecast[:, j] = demand[:, 0] * by_bus[buses].sum() / by_bus.sum()
        else:
            forecast[:, j] = demand @ buses[by_bus != 0]
    names = system.resource_names
    table = pd.DataFrame(
        np.hstack([demand, forecast, forecast + truth.draw(forecast, rng)]),
        pd.RangeIndex(1, count + 1),
        [*loads.index, *(f"{each}_{kind}" for kind in ("forecast", "actual") for each in names)],
    )
    history = trusted(History(table, names), system.resources)
    train, test = history.take(slice(design.train)), history.take(slice(design.train, None))
    return Study(name=name, system=system, train=train, test=test, truth=truth, seed=seed)
