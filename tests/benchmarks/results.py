"""The figures of docs/results.md: python -m tests.benchmarks.results PART.

PART is gaps, risk, ingredients-case5, ingredients-rts, baselines-rts or risk-rts.
"""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd

from cases import Synthetic, load_study, run_study, synthetic_study
from cases.runs.text import closing_table
from training import History, Settings, compare

SOLVER = "piqp"  # Every solver gives these figures; this one gives them soonest.

VARIANTS = {
    "prescribed": {},
    "set box": {"set": "box"},
    "set transformed": {"set": "transformed"},
    "map mlp": {"map": "mlp"},
    "not trained on cost": {"epochs": 0},
    **{
        f"sampler {name}": {"sampler": name} for name in ("pooled", "nearest", "analog", "rescaled")
    },
}


def run(study, methods, yardstick=0, **settings):
    settings = Settings(seed=study.seed, **settings)
    return run_study(study, methods, settings, solver=SOLVER, yardstick=yardstick)


def gaps():
    """`prescribed` against the stochastic optimum, on 100 test contexts for each of five seeds."""
    uncorrelated = Synthetic(demand_range=(0.5, 1.1), correlation=0)
    for name in ("case5", "case5-b", "zero correlation"):
        found = []
        for seed in range(5):
            study = load_study(name if name.startswith("case") else "case5", seed)
            if not name.startswith("case"):
                study = synthetic_study(study.system, uncorrelated, seed=seed)
            found.append(run(study, ["prescribed"], 100).table.loc["prescribed"])
        table = pd.DataFrame(found)
        print(
            name, f"{table.operating_cost.mean():,.0f} $/h, gaps", *table.gap.map("{:.2%}".format)
        )


def risk():
    """The true rate, from two million test errors, and the cost over the optimum, for 20 seeds."""
    found = []
    for seed in range(20):
        results = run(load_study("case5", seed), ["prescribed"], 50, objective="chance")
        row = results.table.loc["prescribed"]
        found.append(
            (row.exceedance_rate, row.gap, results.calibrations["prescribed"]["certified"])
        )
        print(seed, "rate {:.3%}, gap {:.1%}, certified {}".format(*found[-1]))
    rate, gap, _ = np.transpose(found)
    print(f"{(rate <= 0.01).sum()} of 20 at most 1%; rate {rate.mean():.2%}, gap {gap.mean():.1%}")


def with_last_error(study):
    """Adds each farm's error of the hour before, which is not known a day ahead."""
    names = study.system.resource_names
    table = pd.concat([study.train.table, study.test.table]).sort_values("time")
    before = {
        f"{n}_last": (table[f"{n}_actual"] - table[f"{n}_forecast"]).shift(fill_value=0)
        for n in names
    }
    table = table.assign(**before)
    train, test = (
        History(table.loc[part.table.index], names, list(before))
        for part in (study.train, study.test)
    )
    return replace(study, train=train, test=test)


def ingredients(name):
    """One change at a time, paired with the default on the same test sample."""
    study, base = load_study(name), None
    plan = [(label, study, "prescribed", settings) for label, settings in VARIANTS.items()]
    if name == "rts":
        plan.insert(2, ("last hour's error", with_last_error(study), "prescribed", {}))
    for label, variant, method, settings in plan:
        if base is not None and settings == {
            "sampler": base.trainings[method].policy.details["sampler"]
        }:
            continue
        results = run(variant, [method], **settings)
        base = base or results
        pair = {"base": base.outcomes[method], "variant": results.outcomes[method]}
        print(
            label,
            difference(pair, study),
            results.trainings[method].policy.details,
            results.warnings,
        )


def difference(pair, study):
    table = compare(pair, study.test_blocks())
    worse = table.over_best.idxmax()
    sign = 1 if worse == "variant" else -1
    low, high = sorted(sign * table.loc[worse, ["over_best_low", "over_best_high"]])
    cost, change = table.operating_cost["variant"], sign * table.over_best[worse]
    return f"{cost:,.0f} $/h: {change:+,.0f} ({low:+,.0f} to {high:+,.0f})"


def baselines_rts():
    results = run(load_study("rts"), None, 60)
    print(
        closing_table(results.table), results.table.filter(like="gap"), results.warnings, sep="\n"
    )
    print(results.summary()["yardstick"])
    pair = {"base": results.outcomes["p-all"], "variant": results.outcomes["single"]}
    print("single against p-all", difference(pair, results.study))


def risk_rts():
    results = run(load_study("rts"), ["prescribed"], objective="chance")
    print(results, results.warnings, results.calibrations)


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    part, _, system = sys.argv[1].partition("-")
    if part == "ingredients":
        ingredients(system)
    else:
        {"gaps": gaps, "risk": risk, "baselines-rts": baselines_rts, "risk-rts": risk_rts}[
            sys.argv[1]
        ]()
