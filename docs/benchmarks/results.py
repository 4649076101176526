"""Measure a table of costs, and write it into docs/results.md.

    python -m docs.benchmarks.results PART [STUDY...]

PART is day, year, real, security, gaps, risk, risk-rts, paper, paper-risk or affine-rts. `real`
takes the study files of real forecasts, which are not part of this repository.
"""

import sys
import warnings
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from cases import load_study, run_study
from docs.benchmarks.harness import run_part
from docs.tools.publish import publish
from pomodel import RobustOPF
from training import Settings, evaluate, train
from training.methods.paper import TrainedBox
from training.methods.task import Task
from training.scoring.comparison import interval

SOLVER = "piqp"  # Every solver gives these figures; this one gives them soonest.
BY_THE_DAY = ["reserve-rule", "quantile", "deployment", "prescribed"]
CONTEST = ["tuned-percentile", *BY_THE_DAY]
LEADS = {"a day ahead": None, "an hour ahead": 1.0}
ADDED = {
    (False, None): "Nothing",
    (False, 5): "The falling rate",
    (True, None): "The regularisation",
    (True, 5): "Both",
}
OF_THE_PAPER = {
    "full": 49245,
    "percentile": 19174,
    "single": 16912,
    "p-all": 14962,
    "p-cond": 14815,
    "p-bins": 15183,
}
"""The mean costs that the paper's published code gives, in $/h."""


def run(study, methods, yardstick=0, folds=None, **settings):
    settings = Settings(seed=study.seed, **settings)
    return run_study(study, methods, settings, yardstick=yardstick, folds=folds)


def saving(outcomes, study):
    """The mean costs, the cheapest baseline, and the share of its cost that `prescribed` saves."""
    costs = pd.DataFrame({name: each.operating_cost.to_numpy() for name, each in outcomes.items()})
    costs = costs.dropna()  # A context that any method lacks is left out for all.
    blocks = study.test_blocks()
    best = costs.drop(columns="prescribed").mean().idxmin()
    groups = costs.index.to_numpy() if blocks is None else blocks[costs.index]
    saved = costs[best] - costs.prescribed
    return costs.mean(), best, interval(saved.to_numpy(), costs[best].to_numpy(), groups)


def mean_and_range(shares):
    return f"{shares.mean():.2%} ({shares.min():.2%} to {shares.max():.2%})"


def contest(results):
    costs, best, shares = saving(results.outcomes, results.study)
    floor = results.table.perfect_foresight_cost.iloc[0]
    saved = costs[best] - costs.prescribed
    return {
        "Perfect foresight": f"{floor:,.0f}",
        **{f"`{method}`": f"{cost:,.0f}" for method, cost in costs.items()},
        "Saving": "{:.1%} ({:.1%} to {:.1%})".format(*shares),
        "Of the cost of uncertainty": f"{saved / (costs[best] - floor):.0%}",
    }


def contests(runs):
    """A row for the results of each run, by its label."""
    table = pd.DataFrame({label: contest(results) for label, results in runs.items()})
    return table.T.rename_axis("Study")


def day():
    return contests({"`rts-day`": run(load_study("rts-day"), BY_THE_DAY)})


def at_each_lead(label, study, folds=None):
    runs = {}
    for when, lead in LEADS.items():
        results = run(study, CONTEST, folds=folds, recourse="redispatch", lead_hours=lead)
        runs[f"{label}, {when}"] = results
    return contests(runs)


def year():
    return at_each_lead("`rts`", load_study("rts"), folds=4)


def real(*paths):
    return pd.concat(at_each_lead(study.name, study) for study in map(load_study, paths))


def security():
    plain = run(load_study("rts"), CONTEST, recourse="redispatch")
    secure = run(load_study("rts", contingencies="all"), CONTEST, recourse="redispatch")
    return contests({"`rts`": plain, "`rts`, N-1": secure})


def gaps():
    """Against the stochastic program's lower bound, on 100 test contexts for each of five seeds."""
    found = {}
    for recourse, seed in product(("affine", "redispatch"), range(5)):
        study = load_study("case5", seed)
        study = replace(study, test=study.test.take(slice(0, None, 5)))
        results = run(study, ["quantile", "prescribed"], 100, recourse=recourse)
        found[recourse, seed] = results.table.gap.rename("`{}`".format)
    return pd.DataFrame(found).T.groupby(level=0).agg(mean_and_range).rename_axis("Recourse")


def risk():
    """The true rate, from two million test errors, and the cost over the optimum, for 20 seeds."""
    found = []
    for seed in range(20):
        results = run(load_study("case5", seed), ["prescribed"], 50, objective="chance")
        row = results.table.loc["prescribed"]
        calibration = results.calibrations["prescribed"]
        found.append((row.exceedance_rate, row.gap, calibration["certified"]))
    rate, gap, certified = np.transpose(found)
    row = {
        "Certified": f"{certified.sum():.0f} of 20",
        "True rate above 1%": f"{(rate > 0.01).sum()} of 20",
        "True rate, mean and highest": f"{rate.mean():.2%} and {rate.max():.2%}",
        "Gap, mean and highest": f"{gap.mean():.1%} and {gap.max():.1%}",
    }
    return pd.DataFrame([row]).set_index("Certified")


def risk_rts():
    results = run(load_study("rts"), ["prescribed"], objective="chance")
    print(results, *results.warnings, results.calibrations, sep="\n")
    row = {
        "Certified": "yes" if results.calibrations["prescribed"]["certified"] else "no",
        "Rate in the test": f"{results.table.exceedance_rate.prescribed:.1%}",
    }
    return pd.DataFrame({"`rts`": row}).T.rename_axis("Study")


def paper():
    study = load_study("case5")
    default = run(study, None, 100).table
    as_theirs = run(study, None, preset="paper").table
    columns = {
        "The paper's code": pd.Series(OF_THE_PAPER).map("{:,.0f}".format),
        "`paper` preset": as_theirs.operating_cost.map("{:,.0f}".format),
        "Default preset": default.operating_cost.map("{:,.0f}".format),
        "Its gap": default.gap.map("{:.1%}".format),
        "Its exceedance": default.exceedance_rate.map("{:.1%}".format),
    }
    return pd.DataFrame(columns, default.index).rename("`{}`".format).rename_axis("Method")


def paper_risk():
    """The `paper` preset under the chance objective, with two more settings of the paper's code."""
    rows = []
    for seed, is_regularised, patience in product(range(5), (False, True), (None, 5)):
        study = load_study("case5", seed)
        opf = RobustOPF(study.system, solver=SOLVER, lines="all")
        if is_regularised:
            regularise_strongly(opf.model)
        settings = Settings(objective="chance", preset="paper", seed=seed)
        task = Task("p-all", opf, study.train, settings)
        start, recipe = TrainedBox().start(task)
        recipe = replace(recipe, optimiser=replace(recipe.optimiser, patience=patience))
        trained = train(opf, start, study.train, recipe)
        plain = RobustOPF(study.system, solver=SOLVER)
        rate = evaluate(plain, trained.policy, study.test, study.test_errors()).exceedance_rate
        added = ADDED[is_regularised, patience]
        rows.append((added, rate.mean(), trained.curve.cvar_mw[-20:].mean()))
    found = pd.DataFrame(rows, columns=["Added to the preset", "rate", "cvar"])
    found = found.groupby("Added to the preset", sort=False)
    rates = found.rate.agg(mean_and_range)
    cvar = found.cvar.mean().map("{:.1f}".format)
    return pd.DataFrame({"Rate of exceedance": rates, "CVaR in training, MW": cvar})


def regularise_strongly(model):
    """0.1‖x‖² in the units of the paper's code: per-unit powers, 10 A, and costs over 100."""
    powers = [*model.dispatch.values(), *model.reserve_up.values(), *model.reserve_down.values()]
    margins = 2 * sum(line.flow**2 for line in model.line.values())
    shares = sum(a**2 for a in model.participation.values())
    model.regularization.expr = 1e-3 * (sum(x**2 for x in powers) + margins) + 1e3 * shares


def affine_rts():
    table = run(load_study("rts"), ["percentile", "p-all", "quantile", "prescribed"]).table
    columns = {
        "Operating cost": table.operating_cost.map("{:,.0f}".format),
        "Hours with exceedance": table.exceedance_rate.map("{:.1%}".format),
        "The same plans with redispatch": table.redispatch_cost.map("{:,.0f}".format),
    }
    return pd.DataFrame(columns).rename("`{}`".format).rename_axis("Method")


PARTS = {
    "day": day,
    "year": year,
    "real": real,
    "security": security,
    "gaps": gaps,
    "risk": risk,
    "risk-rts": risk_rts,
    "paper": paper,
    "paper-risk": paper_risk,
    "affine-rts": affine_rts,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table = run_part(PARTS)
    name = sys.argv[1]
    publish(name, table, "results real STUDY..." if name == "real" else f"results {name}")
