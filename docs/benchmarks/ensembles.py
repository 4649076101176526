"""Errors whose spread only an ensemble shows: python -m docs.benchmarks.ensembles.

The data are made up, on the 5-bus system. Costs are means over the true distribution of the errors.
"""

import warnings

import numpy as np
import pandas as pd

from cases import load_study
from tests.oracles.ensembles import made_up, told
from training import Settings, evaluate, fit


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
