"""Made-up errors whose spread only an ensemble shows."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pomodel import System

LEVELS = (0.01, 0.1, 0.5, 0.9, 0.99)


def made_up(system, rows, rng, members=50, narrow=1.0):
    """A table, and 300 true errors for each row. The members may be too `narrow`."""
    table = {"demand": rng.uniform(0.6, 0.95, rows) * system.network.buses.demand_mw.sum()}
    own = rng.standard_normal((len(system.resources), rows, 301))
    shared = rng.standard_normal((rows, 301))
    normal = 0.7 * own + 0.714 * shared  # The first of the 301 is the error that happened.
    errors = []
    for resource, z in zip(system.resources, normal, strict=True):
        name = resource.name
        size = resource.capacity_mw
        forecast = size * rng.uniform(0.35, 0.65, (rows, 1))
        spread = 0.04 * size * np.exp(rng.uniform(-1, 1, (rows, 1)))
        actual = (forecast + spread * z).clip(0, size)
        quantiles = (forecast + spread * ndtri(LEVELS)).clip(0, size)
        drawn = (forecast + narrow * spread * rng.standard_normal((rows, members))).clip(0, size)
        table |= {f"{name}_forecast": forecast[:, 0], f"{name}_actual": actual[:, 0]}
        table |= {f"{name}_q{level}": quantiles[:, k] for k, level in enumerate(LEVELS)}
        table |= {f"{name}_m{k}": drawn[:, k] for k in range(members)}
        errors.append(actual[:, 1:] - forecast)
    return pd.DataFrame(table), np.stack(errors, axis=-1)


def told(system, what):
    """The system, with resources that name their "quantiles" or their "members"."""
    resources = []
    for each in system.resources:
        columns = {
            "quantiles": {level: f"{each.name}_q{level}" for level in LEVELS},
            "members": f"{each.name}_m*",
        }
        resources.append(replace(each, **{what: columns[what]}) if what in columns else each)
    return System(system.network, resources, system.prices)
