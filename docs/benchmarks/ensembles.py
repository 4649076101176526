"""Errors whose spread only an ensemble shows: python -m docs.benchmarks.ensembles.

The data are made up, on the 5-bus system. Costs are means over the true distribution of the errors.
"""

import warnings

import numpy as np
import pandas as pd

from cases import load_study
from tests.oracles.ensembles import made_up, told
from training import Settings, evaluate, fit

CASES = {
    "no ensemble": ("nothing", 2, 1),
    "true quantiles": ("quantiles", 2, 1),
    "50 members": ("members", 50, 1),
    "50 members, half as wide": ("members", 50, 0.5),
    "20 members": ("members", 20, 1),
}
"""What the resources name, the number of members, and their spread as a share of the true one."""


def mean_cost(system, seed, what, members, narrow):
    # All cases draw 50 members, so that they have the same errors.
    table, errors = made_up(system, 3300, np.random.default_rng(seed), 50, narrow)
    for name in system.resource_names:
        table = table.drop(columns=[f"{name}_m{k}" for k in range(members, 50)])
    system = told(system, what)
    settings = Settings(recourse="redispatch", seed=seed)
    policy = fit("prescribed", system, table[:3000], settings).policy
    return evaluate(system, policy, table[3000:], errors[3000:]).operating_cost.mean()


def main():
    system = load_study("case5").system
    table = pd.DataFrame(index=list(CASES))
    for seed in range(3):
        table[seed] = [mean_cost(system, seed, *case) for case in CASES.values()]
    percent_over = 100 * (table / table.loc["true quantiles"] - 1)
    print(table.round(), percent_over.round(2), sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
