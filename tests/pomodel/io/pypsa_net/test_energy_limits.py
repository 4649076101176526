"""Limits on emissions and energy: constraints over all snapshots, and prices elsewhere."""

import pyomo.environ as pyo
import pytest
from pytest import approx

from pomodel import InfeasibleError, InputError, RobustOPF, System, build_model, from_pypsa
from tests.pomodel.io.pypsa_net.support import OPTIONS, QUIET, cost_of, day, planned, solve

pytest.importorskip("pypsa")
pytestmark = [pytest.mark.slow, QUIET]
REMEDY = 'global_constraints = "ignore" or --ignore-global-constraints'


def capped(load=(80, 60, 90), tonnes=100):
    """Coal saves 80 $/MWh and emits 0.8 t/MWh, so a tonne is worth 100 $."""
    n = day(load)
    n.add("Carrier", "coal", co2_emissions=0.4)
    n.add("Generator", "coal", bus="a", p_nom=200, marginal_cost=20, carrier="coal", efficiency=0.5)
    n.add("GlobalConstraint", "co2", sense="<=", constant=tonnes)
    return n


@pytest.fixture(scope="module")
def solved():
    n = capped()
    assert n.optimize(**OPTIONS) == ("ok", "optimal")
    return n


def test_all_snapshots_keep_the_limit_whatever_an_earlier_solve_paid(solved):
    for n in (capped(), solved):
        plan = planned(from_pypsa(n), n.snapshots)
        assert plan.dispatch_mw.coal.sum() == approx(125)
        assert plan.objective == approx(solved.objective)
    assert "the total of GlobalConstraint co2" in plan.explain().binding.to_string()
    system = plan.periods[0].system
    model = build_model(system, [system.context(time=time) for time in solved.snapshots])
    pyo.SolverFactory("appsi_highs").solve(model)
    assert pyo.value(model.objective) == approx(solved.objective)


def test_fewer_snapshots_pay_the_solved_price(solved):
    assert solve(from_pypsa(solved, solved.snapshots[1])).objective == approx(60 * 100)
    assert planned(from_pypsa(solved), solved.snapshots[:2]).objective == approx(140 * 100)
    system = System(from_pypsa(solved), horizon=1)
    cheaper = system.context(time=solved.snapshots[0], changes={"price_coal": 5})
    assert RobustOPF(system, regularization=0).solve(cheaper).objective == approx(80 * (5 + 80))


def test_fuel_in_a_store_counts_too():
    n = capped(tonnes=20)
    n.remove("Generator", "coal")
    n.add("Store", "pile", bus="a", carrier="coal", e_nom=900, e_initial=900, marginal_cost=20)
    assert cost_of(n) == approx(50 * 20 + 180 * 100)
    n.global_constraints["mu"] = -100.0
    assert planned(from_pypsa(n), n.snapshots[:2]).objective == approx(140 * (20 + 0.4 * 100))


def test_without_a_price_they_are_refused_unless_they_are_ignored(solved, cli):
    n = capped()
    with pytest.raises(InputError, match=f"GlobalConstraint co2.*{REMEDY}"):
        planned(from_pypsa(n), n.snapshots[:2])
    n.export_to_netcdf("grid.nc")
    one = ["solve", "grid.nc", "--snapshot", n.snapshots[0], "--json"]
    assert REMEDY in cli(*one).err
    assert cli(*one, "--ignore-global-constraints").json["objective"] == approx(80 * 20)
    everything = cli("solve", "grid.nc", "--snapshots", "all", "--json").json
    assert everything["objective"] == approx(solved.objective)


def test_a_price_of_0_needs_a_solution_that_keeps_the_limit():
    n = capped(tonnes=900)
    assert n.optimize(**OPTIONS) == ("ok", "optimal")
    assert solve(from_pypsa(n, n.snapshots[0])).objective == approx(80 * 20)
    n.global_constraints["constant"] = 100.0
    with pytest.raises(InputError, match=REMEDY):
        solve(from_pypsa(n, n.snapshots[0]))


def test_a_network_of_one_snapshot_keeps_the_limit_in_it():
    assert solve(from_pypsa(capped([80], tonnes=40))).objective == approx(50 * 20 + 30 * 100)


def test_a_generators_own_limit_and_a_conflict_are_named():
    n = capped()
    n.generators.loc["peak", "e_sum_max"] = 100
    with pytest.raises(InfeasibleError, match="co2, e_sum_max of Generator peak"):
        cost_of(n)
    ignored = from_pypsa(n, global_constraints="ignore")
    assert planned(ignored, n.snapshots).objective == approx(230 * 20)
