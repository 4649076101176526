"""The figures of docs/results.md: python -m tests.benchmarks.results PART.

PART is gaps, risk, paper-risk, baselines-rts or risk-rts.
"""

import sys
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from cases import load_study, run_study
from cases.runs.text import closing_table
from pomodel import RobustOPF
from training import PooledErrors, Settings, compare, evaluate, train
from training.methods.presets import paper_preset
from training.methods.task import Task

SOLVER = "piqp"  # Every solver gives these figures; this one gives them soonest.


def run(study, methods, yardstick=0, **settings):
    settings = Settings(seed=study.seed, **settings)
    return run_study(study, methods, settings, solver=SOLVER, yardstick=yardstick)


def gaps():
    """`prescribed` against the stochastic optimum, on 100 test contexts for each of five seeds."""
    studies = [load_study("case5", seed) for seed in range(5)]
    table = pd.DataFrame(
        [run(each, ["prescribed"], 100).table.loc["prescribed"] for each in studies]
    )
    print(f"{table.operating_cost.mean():,.0f} $/h, gaps", *table.gap.map("{:.2%}".format))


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


def paper_risk():
    """The `paper` preset under the chance objective, with two more settings of the paper's code."""
    rows = []
    for seed, spread, patience in product(range(5), (False, True), (None, 5)):
        study = load_study("case5", seed)
        opf = RobustOPF(study.system, solver=SOLVER, lines="all")
        if spread:
            regularise_strongly(opf.model)
        task = Task(
            "p-all", opf, study.train, Settings(objective="chance", preset="paper", seed=seed)
        )
        start, recipe = paper_preset(task, PooledErrors(study.train))
        trained = train(
            opf,
            start,
            study.train,
            replace(recipe, optimiser=replace(recipe.optimiser, patience=patience)),
        )
        plain = RobustOPF(study.system, solver=SOLVER)
        rate = evaluate(plain, trained.policy, study.test, study.test_errors()).exceedance_rate
        rows.append((spread, patience or 0, 100 * rate.mean(), trained.curve.cvar_mw[-20:].mean()))
    table = pd.DataFrame(rows, columns=["regularised", "patience", "test rate, %", "CVaR, MW"])
    print(table.groupby(["regularised", "patience"]).agg(["mean", "min", "max"]).round(2))


def regularise_strongly(model):
    """0.1‖x‖² in the units of the paper's code: per-unit powers, 10 A, and costs over 100."""
    powers = [*model.dispatch.values(), *model.reserve_up.values(), *model.reserve_down.values()]
    margins = 2 * sum(line.flow**2 for line in model.line.values())
    shares = sum(a**2 for a in model.participation.values())
    model.regularization.expr = 1e-3 * (sum(x**2 for x in powers) + margins) + 1e3 * shares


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
    parts = gaps, risk, paper_risk, baselines_rts, risk_rts
    {part.__name__.replace("_", "-"): part for part in parts}[sys.argv[1]]()
