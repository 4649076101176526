"""The AC OPF against PGLib's baseline, and runs on AC against a DC plan that allows for losses.

python -m docs.benchmarks.ac pglib [CASE...]
python -m docs.benchmarks.ac runs
"""

import time
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from cases import load_study, run_study
from cases.runs.job import TESTED_ON_AC
from docs.benchmarks.harness import run_part
from docs.tools.publish import publish, publish_result
from pomodel import RobustOPF, SolverError, System, read_network
from pomodel.dispatch import placed_plan
from pomodel.network.period_batch import Periods
from sensitivity import InfeasibleError
from tests.oracles.packages import baseline
from training.scoring.comparison import interval
from training.scoring.outcomes import redispatch_figures

STUDIES = {"`case5`": "case5", "118 buses": Path(__file__).with_name("case118.toml")}


def pglib(*names):
    known = baseline()
    usual = [name for name, (buses, _) in known.items() if buses <= 3000 and "__" not in name]
    differences = []
    seconds = []
    for name in names or usual:
        began = time.perf_counter()
        try:
            system = System(read_network(f"pglib:{name}", ac=True), ac=True)
            cost = RobustOPF(system, regularization=0).solve().objective
            differences.append(cost / known[name][1] - 1)
            outcome = f"{cost:14,.1f} $/h {differences[-1]:+9.4%}"
        except (InfeasibleError, SolverError) as error:
            outcome = str(error)
        seconds.append(time.perf_counter() - began)
        print(f"{name:20} {outcome} {seconds[-1]:6.1f} s")
    if not names:
        largest = np.abs(differences).max()
        result = f"{len(differences)} of {len(seconds)} solve, and differ by at most {largest:.3%}."
        publish_result("ac pglib", f"{result} The slowest takes {max(seconds):.0f} s")


def usual_loss_share(study):
    """The losses on AC as a share of the demand, in the first ten training contexts."""
    opf = RobustOPF(study.system)
    contexts = [study.train.context(study.system, row) for row in range(10)]
    return np.mean([opf.solve(context).losses_mw / context.demand_mw.sum() for context in contexts])


def cost_in_other_context(dispatch, context, errors):
    """The mean operating cost of a plan, if real time has this context and not the plan's own."""
    placed = placed_plan(dispatch)
    sets = placed.plan.sets
    thetas = placed.plan.model.thetas(Periods.of([context]), sets.fields)
    plan = replace(placed.plan, thetas=thetas)
    figures, _ = redispatch_figures(plan, [errors], placed.solved.solver, TESTED_ON_AC)
    return figures["operating_cost"][0]


def costs_with_allowance(study, policy):
    """The costs of a DC plan for the demand plus the usual share of losses, as operators make."""
    opf = policy.opf(study.system)
    share = usual_loss_share(study)
    errors = study.test_errors()
    costs = np.full(len(study.test), np.nan)
    for row, box in enumerate(policy.sets(study.test)):
        context = study.test.context(study.system, row)
        with_losses = replace(context, demand_mw=(1 + share) * context.demand_mw)
        with suppress(InfeasibleError):
            costs[row] = cost_in_other_context(opf.solve(with_losses, box), context, errors[row])
    return costs


def compare(label, name):
    """Two columns: each policy's cost, and the interval of its excess over `learned-on-dc`."""
    study = load_study(name, ac=True)
    results = run_study(study)
    print(results)
    table = pd.DataFrame()
    for method, outcomes in results.outcomes.items():
        table[f"`{method}`"] = outcomes.operating_cost.to_numpy()
    policy = results.trainings["planned-on-dc"].policy
    table.insert(1, "The same, allowing for losses", costs_with_allowance(study, policy))
    table = table.dropna()
    base = table["`learned-on-dc`"].to_numpy()
    over = {}
    for method, cost in table.drop(columns="`learned-on-dc`").items():
        _, low, high = interval(cost.to_numpy() - base, base, np.arange(len(base)))
        over[method] = f"{low:+.2%} to {high:+.2%}"
    columns = {label: table.mean().map("{:,.0f}".format), "Over `learned-on-dc`": pd.Series(over)}
    return pd.DataFrame(columns, table.columns)


def runs():
    table = pd.concat([compare(label, name) for label, name in STUDIES.items()], axis=1)
    publish("ac", table.rename_axis("Policy"), "ac runs")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_part({"pglib": pglib, "runs": runs})
