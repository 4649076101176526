"""The AC OPF against PGLib's baseline, and runs on AC against a DC plan that allows for losses.

python -m docs.benchmarks.ac pglib [CASE...]
python -m docs.benchmarks.ac runs
"""

import sys
import time
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cases import load_study, run_study
from cases.runs.job import TESTED_ON_AC
from docs.tools.publish import publish, publish_result
from pomodel import RobustOPF, SolverError, System, read_network
from pomodel.dispatch import solved_of
from pomodel.realtime.second_stage import second_stage
from pomodel.sets import parameters
from sensitivity import InfeasibleError
from tests.oracles.packages import baseline
from training.scoring.comparison import interval
from training.scoring.outcomes import redispatch_records, scenarios_of

STUDIES = {"`case5`": "case5", "118 buses": Path(__file__).with_name("case118.toml")}


def pglib(*names):
    known, apart, seconds = baseline(), {}, {}
    for name in names or [name for name in known if known[name][0] <= 3000 and "__" not in name]:
        began = time.perf_counter()
        try:
            system = System(read_network(f"pglib:{name}", ac=True), ac=True)
            cost = RobustOPF(system, regularization=0).solve().objective
            apart[name] = cost / known[name][1] - 1
            found = f"{cost:14,.1f} $/h {apart[name]:+9.4%}"
        except (InfeasibleError, SolverError) as error:
            found = str(error)
        seconds[name] = time.perf_counter() - began
        print(f"{name:20} {found} {seconds[name]:6.1f} s", flush=True)
    if not names:
        most = max(map(abs, apart.values()))
        result = f"{len(apart)} of {len(seconds)} solve, and differ by at most {most:.3%}."
        publish_result("ac pglib", f"{result} The slowest takes {max(seconds.values()):.0f} s")


def with_allowance(study, policy):
    """The costs of a DC plan for the demand plus the usual share of losses, as operators make."""
    system = study.system
    on_ac, on_dc = RobustOPF(system), policy.opf(system)
    usual = [study.train.context(system, row) for row in range(10)]
    share = np.mean([on_ac.solve(each).losses_mw / each.demand_mw.sum() for each in usual])
    costs, test = np.full(len(study.test), np.nan), study.test
    for row, (box, errors) in enumerate(zip(policy.sets(test), study.test_errors(), strict=True)):
        context = test.context(system, row)
        with suppress(InfeasibleError):
            more = replace(context, demand_mw=(1 + share) * context.demand_mw)
            solved = solved_of(on_dc.solve(more, box))
            compiled, stage = solved.compiled, second_stage(solved.compiled)
            theta = compiled.at(context, parameters(box))[1]
            plan = stage.plan(
                solved.optimum.x, theta, compiled.parameters.atoms(theta), frozenset()
            )
            case = scenarios_of(stage, plan, errors, TESTED_ON_AC)
            costs[row] = redispatch_records(stage, [case], solved.solver)[0]["operating_cost"]
    return costs


def compared(label, name):
    """Two columns: each policy's cost, and the interval of its excess over `learned-on-dc`."""
    study = load_study(name, ac=True)
    results = run_study(study)
    print(results, flush=True)
    found = {f"`{m}`": each.operating_cost.to_numpy() for m, each in results.outcomes.items()}
    table, policy = pd.DataFrame(found), results.trainings["planned-on-dc"].policy
    table.insert(1, "The same, allowing for losses", with_allowance(study, policy))
    table = table.dropna()
    base, over = table["`learned-on-dc`"].to_numpy(), {}
    for method, cost in table.drop(columns="`learned-on-dc`").items():
        _, low, high = interval(cost.to_numpy() - base, base, np.arange(len(base)))
        over[method] = f"{low:+.2%} to {high:+.2%}"
    columns = {label: table.mean().map("{:,.0f}".format), "Over `learned-on-dc`": pd.Series(over)}
    return pd.DataFrame(columns, table.columns)


def runs():
    table = pd.concat([compared(*each) for each in STUDIES.items()], axis=1)
    publish("ac", table.rename_axis("Policy"), "ac runs")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        {"pglib": pglib, "runs": runs}[sys.argv[1]](*sys.argv[2:])
