"""Nonlinear models against pyomo-pounce, and the ellipsoid beside the other sets.

python -m docs.benchmarks.nonlinear time [CASE...]
python -m docs.benchmarks.nonlinear sets STUDY [RECOURSE...]
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pyomo_pounce
from threadpoolctl import threadpool_limits

from cases import load_study, run_study
from docs.benchmarks.days import timed
from docs.tools.publish import publish_result
from pomodel.io.m_parser import parse_m
from pomodel.io.packages import packaged_path
from sensitivity import Problem
from training import Settings
from training.scoring.comparison import interval


def ac_opf(name):
    """PGLib's polar AC OPF. The ten largest loads are parameters, in the form that pounce wants."""
    case = parse_m(packaged_path(f"pglib:{name}").read_text())
    bus, gen, branch, cost = map(case.matrix, ("bus", "gen", "branch", "gencost"))
    gen, cost, branch = gen[gen[:, 7] > 0], cost[gen[:, 7] > 0], branch[branch[:, 10] > 0]
    place, base = {number: k for k, number in enumerate(bus[:, 0])}, 100
    m, ends = pyo.ConcreteModel(), [(k, end) for k in range(len(branch)) for end in (0, 1)]
    m.v = pyo.Var(range(len(bus)), bounds=lambda _, i: tuple(bus[i, [12, 11]]), initialize=1)
    m.angle = pyo.Var(range(len(bus)), initialize=0)
    m.pg = pyo.Var(range(len(gen)), bounds=lambda _, g: tuple(gen[g, [9, 8]] / base))
    m.qg = pyo.Var(range(len(gen)), bounds=lambda _, g: tuple(gen[g, [4, 3]] / base))
    # Pounce has no derivative for a variable with equal bounds, so such a one is a number.
    output, var = ([x.lb if x.lb == x.ub else x for x in each.values()] for each in (m.pg, m.qg))
    m.p, m.q = pyo.Var(ends, initialize=0), pyo.Var(ends, initialize=0)
    largest = np.argsort(-bus[:, 2], kind="stable")[:10].tolist()
    m.demand = pyo.Param(largest, initialize=lambda _, i: bus[i, 2] / base, mutable=True)
    m.served = pyo.Var(largest, initialize=0)
    m.pin = pyo.Constraint(largest, rule=lambda _, i: m.served[i] == m.demand[i])
    m.law = pyo.ConstraintList()
    m.law.add(m.angle[int(np.argmax(bus[:, 1] == 3))] == 0)
    active, reactive = [], []
    for i, (_, _, pd_, qd, gs, bs) in enumerate((bus[:, :6] / base).tolist()):
        active.append([-(m.served[i] if i in largest else pd_), -gs * m.v[i] ** 2])
        reactive.append([-qd, bs * m.v[i] ** 2])
    for g, number in enumerate(gen[:, 0]):
        active[place[number]].append(output[g])
        reactive[place[number]].append(var[g])
    for k, row in enumerate(branch.tolist()):
        i, j, y, tap = place[row[0]], place[row[1]], 1 / complex(*row[2:4]), row[8] or 1
        across, both = m.angle[i] - m.angle[j] - float(np.radians(row[9])), m.v[i] * m.v[j] / tap
        for end, at, own, turn in ((0, i, (m.v[i] / tap) ** 2, 1), (1, j, m.v[j] ** 2, -1)):
            cos, sin = both * pyo.cos(across), turn * both * pyo.sin(across)
            m.law.add(m.p[k, end] == y.real * (own - cos) - y.imag * sin)
            m.law.add(m.q[k, end] == -(y.imag + row[4] / 2) * own + y.imag * cos - y.real * sin)
            m.law.add(m.p[k, end] ** 2 + m.q[k, end] ** 2 <= (row[5] / base) ** 2)
            active[at].append(-m.p[k, end])
            reactive[at].append(-m.q[k, end])
        low, high = np.radians(row[11:13]).tolist()
        m.law.add((low, m.angle[i] - m.angle[j], high))
    for terms in (*active, *reactive):
        m.law.add(sum(terms) == 0)
    terms = zip(cost[:, 4:7].tolist(), output, strict=True)
    m.cost = pyo.Objective(
        expr=sum(a * (base * p) ** 2 + b * base * p + c for (a, b, c), p in terms)
    )
    return m


def speed(*names):
    """Each turn moves the loads, and both start from their last solution."""
    warnings.simplefilter("ignore")  # Two units at one bus share their reactive power at will.
    for name in names or ("case118_ieee", "case2000_goc"):
        ours, theirs, rng, rows = ac_opf(name), ac_opf(name), np.random.default_rng(0), []
        pyomo_pounce.declare_sens_param(theirs.demand)
        pounce = pyo.SolverFactory("pounce")
        problem, compiling = timed(Problem, ours, "ipopt")
        first, seconds = timed(problem.solve)
        print(f"{name}: {first.objective:.4e} $/h, {compiling + seconds:.1f} s with set-up")
        pounce.solve(theirs)
        for _ in range(5):
            for i in ours.demand:
                ours.demand[i] = theirs.demand[i] = ours.demand[i].value * rng.uniform(0.99, 1.01)
            solution, solve = timed(problem.solve)
            found, jacobian = timed(solution.jacobian)
            solve_theirs = timed(pounce.solve, theirs)[1]
            other, jacobian_theirs = timed(
                lambda m: pyomo_pounce.sens_jacobian(wrt=m.demand).to_dataframe(), theirs
            )
            outputs = found.index[found.index.str.startswith("pg")]
            apart = np.abs(found.loc[outputs] - other.reindex(outputs).to_numpy()).max().max()
            rows.append([solve, jacobian, solve_theirs, jacobian_theirs, apart])
        table = pd.DataFrame(rows, columns=["solve", "jacobian", "pounce", "its jacobian", "apart"])
        table["faster"] = (table.pounce + table["its jacobian"]) / (table.solve + table.jacobian)
        table["jacobian's share"] = table.jacobian / table.solve
        print(table.median().to_string(float_format="{:.3g}".format))
    if not names:
        seconds, faster = (table.solve + table.jacobian).median(), table.faster.median()
        result = f"{seconds:.1f} s, which is {faster:.1f} times as fast as pyomo-pounce"
        publish_result("nonlinear time", result)


def sets(name, *recourses):
    """A real history is tested on every third of its test periods, to save time."""
    study = load_study(name)
    if study.truth is None:
        study = replace(study, test=study.test.take(slice(None, None, 3)))
    runs = [("quantile", None), ("gaussian", None)]
    runs += [("prescribed", kind) for kind in ("box", "budget", "ellipsoid")]
    for recourse in recourses or [study.training.get("recourse", "affine")]:
        costs = {}
        for method, kind in runs:
            settings = Settings(set=kind, recourse=recourse)
            results, seconds = timed(run_study, study, method, settings, yardstick=0)
            costs[kind or method] = results.outcomes[method].operating_cost.to_numpy()
            print(
                recourse,
                kind or method,
                f"{costs[kind or method].mean():,.0f} $/h, {seconds:.0f} s",
            )
        groups, box = study.test_blocks(), costs.pop("box")
        for label, cost in costs.items():
            over = interval(cost - box, box, np.arange(len(box)) if groups is None else groups)
            print(f"  {label} over the box: {over[0]:+.2%}, from {over[1]:+.2%} to {over[2]:+.2%}")


if __name__ == "__main__":
    with threadpool_limits(1):
        {"time": speed, "sets": sets}[sys.argv[1]](*sys.argv[2:])
