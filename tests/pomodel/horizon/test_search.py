"""What a search for a commitment claims: a gap that is proved, and a time-out that is real."""

from functools import cache
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from pomodel import RobustOPF, SolverError
from sensitivity import Solver, TimeLimitError
from sensitivity.solve import solvers
from sensitivity.solve.solvers import factory_search
from tests.oracles.days import copper_plate

pytestmark = pytest.mark.filterwarnings("ignore:The search for")


def planned(solver, **rules):
    """Units with narrow ranges, so that the relaxation is some percent below the best plan."""
    rng = np.random.default_rng(1)
    sizes = rng.uniform(50, 150, 6)
    generators = {}
    units = {}
    for k, size in enumerate(sizes):
        costs = {"energy_price": rng.uniform(20, 24), "fixed_cost": rng.uniform(300, 500)}
        generators[f"G{k}"] = {"pmin_mw": 0.85 * size, "pmax_mw": size, **costs}
        units[f"G{k}"] = {"start_cost": rng.uniform(200, 900), "min_up_hours": 2}
    generators["peak"] = {"pmax_mw": 5000, "energy_price": 300}
    system = copper_plate(generators, units, **rules)
    contexts = [system.context(mw) for mw in sizes.sum() * rng.uniform(0.15, 0.7, 4)]
    return RobustOPF(system, regularization=0, solver=solver).solve_horizon(contexts)


@cache
def least_cost():
    return planned("highs", mip_gap=0).objective


def true_gap(plan):
    return 1 - least_cost() / plan.objective


class Hasty:
    """HiGHS behind Pyomo's interface, which stops at its first plan. It states no bound, and ends
    with the word that the option `ending` gives. With the option `empty`, it has no plan."""

    def available(self, exception_flag):
        return True

    def solve(self, model, options, load_solutions=True, timelimit=None, logfile=None):
        highs = pyo.SolverFactory("appsi_highs")
        if load_solutions:
            return highs.solve(model)
        results = highs.solve(model, load_solutions=False, options={"mip_max_improving_sols": 1})
        results.problem.lower_bound = -np.inf
        results.solver.termination_condition = pyo.TerminationCondition(options["ending"])
        if options.get("empty"):
            results.solution.clear()
        if logfile:
            Path(logfile).write_text(options.get("log", ""))
        return results


@pytest.fixture
def install(monkeypatch):
    """Makes `Hasty` the only solver of Pyomo under a name."""
    create = type(pyo.SolverFactory).__call__
    monkeypatch.setattr(solvers, "_methods_of", solvers._methods_of.__wrapped__)
    monkeypatch.setattr(solvers.factory, "interface", solvers.factory.interface.__wrapped__)

    def under(name):
        def solver(factory, asked):
            if asked == "appsi_highs":
                return create(factory, asked)
            return Hasty() if asked == name else SimpleNamespace(available=lambda **_: False)

        monkeypatch.setattr(type(pyo.SolverFactory), "__call__", solver)

    return under


@pytest.mark.parametrize("ending", ["optimal", "feasible", "other", "error", "maxTimeLimit"])
def test_a_search_that_states_no_bound_proves_only_that_of_the_relaxation(ending, install):
    install("hasty")
    plan = planned(Solver("hasty", {"ending": ending}))
    assert plan.gap > true_gap(plan) > 0.001
    assert plan.timed_out == (ending == "maxTimeLimit")


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("glpk", "+   212: mip =   9.900000000e+04 >=   {:.9e}   0.9% (21; 40)"),
        ("cbc", "Lower bound:                    {:.3f}"),
        ("scip", "Dual Bound         : {:+.14e}"),
    ],
)
def test_the_last_bound_in_a_solvers_log_counts(name, line, install):
    bound = least_cost() - 1
    log = "\n".join([line.format(bound - 50), line.format(bound)])
    install(name)
    plan = planned(Solver(name, {"ending": "feasible", "log": log}))
    assert plan.objective * (1 - plan.gap) == approx(bound)


def test_a_solver_that_does_not_say_why_it_stopped_timed_out_if_the_clock_says_so(
    install, monkeypatch
):
    install("hasty")
    monkeypatch.setattr(factory_search, "time", SimpleNamespace(monotonic=count(0, 2e6).__next__))
    assert planned(Solver("hasty", {"ending": "feasible"})).timed_out


@pytest.mark.parametrize("name", ["cplex", "gurobi", "scip"])
def test_the_search_finds_a_solver_that_has_only_its_python_package(name, install):
    install(f"{name}_direct")
    plan = planned(Solver(name, {"ending": "other"}))
    assert plan.gap >= true_gap(plan)
    assert not plan.periods[0].fallbacks


@pytest.mark.parametrize(
    ("ending", "error", "message"),
    [
        ("maxTimeLimit", TimeLimitError, "No commitment.*mip_seconds"),
        ("maxEvaluations", SolverError, "without a proof that there is none"),
    ],
)
def test_a_search_that_gives_up_does_not_call_the_day_infeasible(
    ending, error, message, install, monkeypatch
):
    install("hasty")
    monkeypatch.setattr("sensitivity.solve.integers.dive", lambda *_: None)
    with pytest.raises(error, match=message):
        planned(Solver("hasty", {"ending": ending, "empty": True}))


@pytest.mark.parametrize("options", [{"mip_max_improving_sols": 1}, {"mip_rel_gap": 0.2}])
def test_highs_claims_no_more_than_it_proved(options):
    plan = planned(Solver("highs", options))
    assert plan.gap >= true_gap(plan) - 1e-9
    assert not plan.timed_out
