"""Nonlinear models against pyomo-pounce, and the ellipsoid beside the other sets.

python -m docs.benchmarks.nonlinear time [CASE...]
python -m docs.benchmarks.nonlinear sets STUDY [RECOURSE...]
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pyomo_pounce

from cases import load_study, run_study
from docs.benchmarks.harness import run_part, timed
from docs.tools.publish import publish_result
from pomodel.io.m_parser import parse_m
from pomodel.io.packages import packaged_path
from sensitivity import Problem
from training import Settings
from training.scoring.comparison import interval

BASE_MVA = 100
COLUMNS = {
    "bus": "number kind pd qd gs bs area vm va base_kv zone vmax vmin",
    "gen": "bus pg qg qmax qmin vg base_mva status pmax pmin",
    "gencost": "model startup shutdown count c2 c1 c0",
    "branch": "start end r x b rating rating_b rating_c tap shift status low high",
}


def read_tables(name):
    """A PGLib case's tables with named columns, of the elements that are in service."""
    case = parse_m(packaged_path(f"pglib:{name}").read_text())

    def table(key):
        names = COLUMNS[key].split()
        return pd.DataFrame(case.matrix(key)[:, : len(names)], columns=names)

    buses = table("bus")
    buses[["pd", "qd", "gs", "bs"]] /= BASE_MVA
    units = table("gen").join(table("gencost"))
    units[["qmax", "qmin", "pmax", "pmin"]] /= BASE_MVA
    lines = table("branch")
    lines["rating"] /= BASE_MVA
    lines[["shift", "low", "high"]] = np.radians(lines[["shift", "low", "high"]])

    position = pd.Index(buses.number).get_indexer
    units = units.assign(bus=position(units.bus))
    lines = lines.assign(start=position(lines.start), end=position(lines.end))
    units = units.query("status > 0").reset_index(drop=True)
    lines = lines.query("status > 0").reset_index(drop=True)
    return buses, units, lines


def number_if_fixed(variable):
    """Pounce has no derivative for a variable with equal bounds."""
    return variable.lb if variable.lb == variable.ub else variable


def add_line(m, line):
    """The flows at both ends of a line, and its limits."""
    admittance = 1 / complex(line.r, line.x)
    g = admittance.real
    b = admittance.imag
    tap = line.tap or 1
    difference = m.angle[line.start] - m.angle[line.end]
    product = m.v[line.start] * m.v[line.end] / tap
    squares = [(m.v[line.start] / tap) ** 2, m.v[line.end] ** 2]
    for end, sign in enumerate((1, -1)):
        p = m.p[line.Index, end]
        q = m.q[line.Index, end]
        cos = product * pyo.cos(difference - line.shift)
        sin = sign * product * pyo.sin(difference - line.shift)
        m.law.add(p == g * (squares[end] - cos) - b * sin)
        m.law.add(q == -(b + line.b / 2) * squares[end] + b * cos - g * sin)
        m.law.add(p**2 + q**2 <= line.rating**2)
    m.law.add((line.low, difference, line.high))


def ac_opf(name):
    """PGLib's polar AC OPF. The ten largest loads are parameters, in the form that pounce wants."""
    buses, units, lines = read_tables(name)
    largest = buses.pd.nlargest(10).index.tolist()
    m = pyo.ConcreteModel()
    m.v = pyo.Var(buses.index, bounds=lambda _, i: (buses.vmin[i], buses.vmax[i]), initialize=1)
    m.angle = pyo.Var(buses.index, initialize=0)
    m.pg = pyo.Var(units.index, bounds=lambda _, g: (units.pmin[g], units.pmax[g]))
    m.qg = pyo.Var(units.index, bounds=lambda _, g: (units.qmin[g], units.qmax[g]))
    m.p = pyo.Var(lines.index, [0, 1], initialize=0)
    m.q = pyo.Var(lines.index, [0, 1], initialize=0)
    m.demand = pyo.Param(largest, initialize=buses.pd[largest].to_dict(), mutable=True)
    m.served = pyo.Var(largest, initialize=0)
    m.pin = pyo.Constraint(largest, rule=lambda _, i: m.served[i] == m.demand[i])
    m.law = pyo.ConstraintList()
    m.law.add(m.angle[buses.kind.eq(3).idxmax()] == 0)

    active = []  # The terms of each bus's balance.
    reactive = []
    for bus in buses.itertuples():
        demand = m.served[bus.Index] if bus.Index in largest else bus.pd
        active.append([-demand, -bus.gs * m.v[bus.Index] ** 2])
        reactive.append([-bus.qd, bus.bs * m.v[bus.Index] ** 2])
    costs = []
    for unit in units.itertuples():
        output = number_if_fixed(m.pg[unit.Index])
        active[unit.bus].append(output)
        reactive[unit.bus].append(number_if_fixed(m.qg[unit.Index]))
        costs.append(unit.c2 * (BASE_MVA * output) ** 2 + unit.c1 * BASE_MVA * output + unit.c0)
    for line in lines.itertuples():
        add_line(m, line)
        for end, bus in enumerate((line.start, line.end)):
            active[bus].append(-m.p[line.Index, end])
            reactive[bus].append(-m.q[line.Index, end])
    for terms in active + reactive:
        m.law.add(sum(terms) == 0)
    m.cost = pyo.Objective(expr=sum(costs))
    return m


def jacobian_by_pounce(model):
    return pyomo_pounce.sens_jacobian(wrt=model.demand).to_dataframe()


def time_both(name):
    """A row for each turn, which moves the loads. Both start from their last solution."""
    rng = np.random.default_rng(0)
    ours = ac_opf(name)
    problem, compiling = timed(Problem, ours, "ipopt")
    first, seconds = timed(problem.solve)
    print(f"{name}: {first.objective:.4e} $/h, {compiling + seconds:.1f} s with set-up")
    theirs = ac_opf(name)
    pyomo_pounce.declare_sens_param(theirs.demand)
    pounce = pyo.SolverFactory("pounce")
    pounce.solve(theirs)
    rows = []
    for _ in range(5):
        for i in ours.demand:
            ours.demand[i] = theirs.demand[i] = ours.demand[i].value * rng.uniform(0.99, 1.01)
        row = {}
        solution, row["solve"] = timed(problem.solve)
        jacobian, row["jacobian"] = timed(solution.jacobian)
        _, row["pounce"] = timed(pounce.solve, theirs)
        other, row["its jacobian"] = timed(jacobian_by_pounce, theirs)
        outputs = jacobian.index[jacobian.index.str.startswith("pg")]
        difference = jacobian.loc[outputs] - other.reindex(outputs).to_numpy()
        row["difference"] = difference.abs().max(axis=None)
        rows.append(row)
    return pd.DataFrame(rows)


def speed(*names):
    warnings.simplefilter("ignore")  # Two units at one bus share their reactive power at will.
    for name in names or ("case118_ieee", "case2000_goc"):
        table = time_both(name)
        table["faster"] = (table.pounce + table["its jacobian"]) / (table.solve + table.jacobian)
        table["jacobian's share"] = table.jacobian / table.solve
        print(table.median().to_string(float_format="{:.3g}".format))
    if not names:
        seconds = (table.solve + table.jacobian).median()
        faster = table.faster.median()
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
            label = kind or method
            costs[label] = results.outcomes[method].operating_cost.to_numpy()
            print(recourse, label, f"{costs[label].mean():,.0f} $/h, {seconds:.0f} s")
        box = costs.pop("box")
        groups = study.test_blocks()
        if groups is None:
            groups = np.arange(len(box))
        for label, cost in costs.items():
            over, low, high = interval(cost - box, box, groups)
            print(f"  {label} over the box: {over:+.2%}, from {low:+.2%} to {high:+.2%}")


if __name__ == "__main__":
    run_part({"time": speed, "sets": sets})
