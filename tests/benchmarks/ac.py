"""The AC OPF against PGLib's baseline, and a run on AC against a DC plan that allows for losses.

python -m tests.benchmarks.ac pglib [CASE...]
python -m tests.benchmarks.ac allowance STUDY FOLDER    # after pomodel run STUDY --ac --out FOLDER
"""

import re
import sys
import time
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cases import load_results, load_study
from cases.runs.job import TESTED_ON_AC
from pomodel import RobustOPF, SolverError, System, read_network
from pomodel.dispatch import solved_of
from pomodel.grid.readers.packages import packaged_path
from pomodel.realtime.second_stage import second_stage
from pomodel.sets import parameters
from sensitivity import InfeasibleError
from training.scoring.comparison import interval
from training.scoring.outcomes import redispatch_records, scenarios_of


def baseline():
    """The AC cost of each case by name, with its number of buses."""
    text = (packaged_path("pglib:case5_pjm").parent / "BASELINE.md").read_text()
    rows = re.findall(r"\| pglib_opf_(\w+) \| (\d+) \| \d+ \| \S+ \| (\S+) \|", text)
    return {name: (int(buses), float(cost)) for name, buses, cost in rows}


def pglib(*names):
    warnings.simplefilter("ignore")
    known = baseline()
    for name in names or [name for name in known if known[name][0] <= 3000 and "__" not in name]:
        began = time.perf_counter()
        try:
            system = System(read_network(f"pglib:{name}", ac=True), ac=True)
            cost = RobustOPF(system, regularization=0).solve().objective
            found = f"{cost:14,.1f} $/h {cost / known[name][1] - 1:+9.4%}"
        except (InfeasibleError, SolverError) as error:
            found = str(error)
        print(f"{name:20} {found} {time.perf_counter() - began:6.1f} s", flush=True)


def allowance(name, folder):
    """The DC plan serves the demand plus the usual share of losses, as operators do."""
    warnings.simplefilter("ignore")
    results = load_results(folder)
    study = load_study(name, results.settings.seed, ac=True)
    system, policy = study.system, results.trainings["planned-on-dc"].policy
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
    table = {method: each.operating_cost.to_numpy() for method, each in results.outcomes.items()}
    table = pd.DataFrame(table | {f"DC with {share:.2%} for losses": costs}).dropna()
    base = table["learned-on-dc"].to_numpy()
    for method, cost in table.items():
        over = interval(cost.to_numpy() - base, base, np.arange(len(base)))
        print(
            f"{method:28} {cost.mean():9,.0f} $/h, " + "{:+.2%} ({:+.2%} to {:+.2%})".format(*over)
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        {"pglib": pglib, "allowance": allowance}[sys.argv[1]](*sys.argv[2:])
