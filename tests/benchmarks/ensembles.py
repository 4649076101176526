"""Errors whose spread only an ensemble shows: python -m tests.benchmarks.ensembles.

The data are made up, on the 5-bus system. Costs are means over the true distribution of the errors.
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cases import load_study
from pomodel import System
from training import Settings, evaluate, fit

LEVELS = (0.01, 0.1, 0.5, 0.9, 0.99)


def made_up(system, rows, rng, members=50, narrow=1.0):
    """A table, and 300 true errors for each row. The members may be too `narrow`."""
    table = {"demand": rng.uniform(0.6, 0.95, rows) * system.network.buses.demand_mw.sum()}
    count, errors = len(system.resources), []
    normal = 0.7 * rng.standard_normal((count, rows, 301)) + 0.714 * rng.standard_normal(
        (rows, 301)
    )
    for resource, z in zip(system.resources, normal, strict=True):
        name, size = resource.name, resource.capacity_mw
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


def main():
    system, costs = load_study("case5").system, {}
    cases = {
        "no ensemble": ("nothing", 2, 1),
        "true quantiles": ("quantiles", 2, 1),
        "50 members": ("members", 50, 1),
        "50 members, half as wide": ("members", 50, 0.5),
        "20 members": ("members", 20, 1),
    }
    for seed in range(3):
        for case, (what, members, narrow) in cases.items():
            table, errors = made_up(system, 3300, np.random.default_rng(seed), 50, narrow)
            table = table.drop(
                columns=table.filter(regex="_m").columns[[k % 50 >= members for k in range(100)]]
            )
            given, settings = told(system, what), Settings(recourse="redispatch", seed=seed)
            policy = fit("prescribed", given, table[:3000], settings).policy
            outcomes = evaluate(given, policy, table[3000:], errors[3000:])
            costs[case, seed] = outcomes.operating_cost.mean()
    table = pd.Series(costs).unstack().loc[list(cases)]
    print(table.round(), (100 * (table / table.loc["true quantiles"] - 1)).round(2), sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
