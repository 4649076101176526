"""Studies with made-up contexts and errors, drawn as in the paper's 5-bus case."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd

from cases.studies.study import MIN_ROWS, Study
from pomodel import InputError, System, checks
from pomodel.network.system import layout_of
from pomodel.validation import Number, Whole, between, convert_fields, expecting
from sensitivity.core import Array
from training import History, NormalErrors
from training.data.checks.validation import trusted

MAX_LOADS = 20
"""With more loaded buses than this, demand varies as one total."""

_Range = Annotated[tuple[Number, Number], expecting("two numbers, [low, high]")]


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

    train: Annotated[Whole, between(MIN_ROWS, 5_000_000)] = 1500
    test: Annotated[Whole, between(2, 10_000)] = 500
    demand_range: _Range = (0.7, 1.0)
    forecast_range: _Range = (0.5, 1.1)
    relative_std: Annotated[Number, between(0, 10)] = 0.15
    correlation: Annotated[Number, between(-1, 1)] = 0.5

    def __post_init__(self) -> None:
        convert_fields(self)
        for name in ("demand_range", "forecast_range"):
            low, high = getattr(self, name)
            if not 0 <= low <= high <= checks.LARGEST:
                raise InputError(f"{name} must be [low, high], with 0 <= low <= high.")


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
    design = design or Synthetic()
    names = system.resource_names
    if not names:
        raise InputError("A study needs at least one uncertain resource.")
    min_correlation = -1 / max(len(names) - 1, 1)
    checks.number(design.correlation, f"The correlation of {len(names)} resources", min_correlation)
    capacity_mw = np.array([resource.capacity_mw for resource in system.resources])
    truth = NormalErrors(capacity_mw, design.relative_std, design.correlation)

    rng = np.random.default_rng([seed, 0, 1])
    loads = _nominal_loads(system)
    uniform = _draw_uniform(design, len(loads) + len(names), rng)
    demand = loads.to_numpy() * _stretch(uniform[:, : len(loads)], design.demand_range)
    factors = _stretch(uniform[:, len(loads) :], design.forecast_range)
    forecast = np.minimum(layout_of(system).nominal_mw * factors, capacity_mw)
    # The forecast of an uncertain demand is the demand that was drawn for its buses.
    by_bus = system.network.buses.demand_mw
    for column, buses in layout_of(system).demand_buses.items():
        if "demand" in loads:
            forecast[:, column] = demand[:, 0] * by_bus[buses].sum() / by_bus.sum()
        else:
            forecast[:, column] = demand @ buses[by_bus != 0]
    actual = forecast + truth.draw(forecast, rng)

    columns = list(loads.index)
    columns += [f"{name}_forecast" for name in names]
    columns += [f"{name}_actual" for name in names]
    rows = pd.RangeIndex(1, len(uniform) + 1)
    table = pd.DataFrame(np.hstack([demand, forecast, actual]), rows, columns)
    history = trusted(History(table, names), system.resources)
    train = history.take(slice(design.train))
    test = history.take(slice(design.train, None))
    return Study(name=name, system=system, train=train, test=test, truth=truth, seed=seed)


def _nominal_loads(system: System) -> pd.Series:
    """The network's demand in MW, by the column that the history has for it."""
    by_bus = system.network.buses.demand_mw
    loads = by_bus[by_bus != 0].add_prefix("demand_")
    if 0 < len(loads) <= MAX_LOADS:
        return loads
    return pd.Series({"demand": loads.sum()})


def _draw_uniform(design: Synthetic, columns: int, rng: np.random.Generator) -> Array:
    """Numbers between 0 and 1, with a row for each training context and then each test context.

    The training rows are independent. The test rows form a Latin hypercube, which has the same
    distribution, but a mean cost that depends far less on the luck of the draw.
    """
    strata = np.argsort(rng.random((design.test, columns)), axis=0)
    uniform = rng.random((design.train + design.test, columns))
    uniform[design.train :] = (strata + uniform[design.train :]) / design.test
    return uniform


def _stretch(uniform: Array, limits: tuple[float, float]) -> Array:
    low, high = limits
    return low + (high - low) * uniform
