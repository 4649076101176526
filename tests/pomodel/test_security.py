"""Outages, DC links and angle limits, against networks that are written out one by one."""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from pomodel import (
    Box,
    Budget,
    DataWarning,
    InfeasibleError,
    InputError,
    Network,
    Requirement,
    RobustOPF,
    StochasticOPF,
    System,
    build_model,
)
from sensitivity import Problem
from tests.oracles.brute_force import BruteForce, meshed
from tests.support import power_flow, random_points, study
from training import CVaR, ExceedanceCost, RedispatchCost

pytestmark = pytest.mark.filterwarnings("ignore::pomodel.DataWarning")
OUTAGES = ["L1", "L2", "L3", "L4", "L5", "L6", "L8"]
BOX = Box([3, -4], [30, 25])
CVAR = CVaR(risk=0.1, multiplier=20, multiplier_step=0, threshold_step=0)


@pytest.fixture(autouse=True)
def few_kept_factors(monkeypatch):
    """So that a small grid takes both paths of the screening, as a large one does."""
    monkeypatch.setattr("pomodel.network.outages.KEPT_FACTORS", 3)


@pytest.mark.parametrize("rating", [0.5, 0.1])
@pytest.mark.parametrize("box", [Box.zero(2), BOX, Box([20, -15], [5, 5])])
@pytest.mark.parametrize("outages", [[], ["L5"], OUTAGES])
@pytest.mark.slow
def test_the_robust_cost_is_that_of_a_network_for_each_outage_and_corner(outages, box, rating):
    system = meshed(outages, rating)
    context = system.context(520)
    expected = BruteForce(system, context, outages).robust(box)
    dispatch = RobustOPF(system, regularization=0).solve(context, box)
    assert dispatch.objective == pytest.approx(expected, rel=1e-8)
    assert len(dispatch.outages) >= bool(outages)
    if outages == OUTAGES:
        assert Problem(build_model(system, context, box)).solve().objective == pytest.approx(
            expected
        )
        assert (dispatch.outages.shortfall_mw.sum() > 0) == (rating < 0.5)


def test_angles_in_the_model_change_no_solution_and_no_gradient(monkeypatch):
    system, errors = meshed(rating=0.2), np.random.default_rng(0).normal(0, 22, (40, 2))
    found = []
    for many in (1000, 0):
        monkeypatch.setattr("pomodel.planning.separate.MANY_LINES", many)
        dispatch = RobustOPF(system, recourse="redispatch").solve(system.context(500), BOX)
        names = dispatch.explain().solution.variables.index
        assert names.str.startswith("bus_angle").any() == (many == 0)
        score = RedispatchCost()(dispatch, errors)
        figures = dispatch.generators.iloc[:, 1:], dispatch.buses.price, *score.grad_set.values()
        found.append(np.concatenate([score.value, *figures], axis=None))
    assert found[1] == pytest.approx(found[0], abs=1e-6)


def test_a_requirement_and_a_bare_network_are_secured_at_the_forecast():
    system = meshed()
    context = system.context(forecast_mw=[0, 0])
    expected = BruteForce(system, context, OUTAGES).robust(Box.zero(2))
    bare = RobustOPF(replace(system, resources=()), regularization=0).solve()
    assert bare.objective == pytest.approx(expected)
    held = RobustOPF(system).solve(None, Requirement([0, 0], [10, 10]))
    assert (held.outages.flow_mw.abs() - held.outages.limit_mw).max() == pytest.approx(0, abs=1e-6)


def test_a_power_flow_on_each_outaged_network_confirms_the_limits_at_the_corners():
    case = study("rts")
    system = replace(case.system, contingencies="all")
    network, (context, box) = system.network, random_points(case, 1, seed=3)[0]
    dispatch = RobustOPF(system, solver="piqp").solve(context, box)
    signs = np.array([*itertools.product((-1, 1), repeat=4)])
    errors = (box.center_mw + signs * box.half_width_mw).T
    output = dispatch.generators.dispatch_mw.to_numpy()[:, None] - dispatch.participation @ errors
    wind = (context.forecast_mw - dispatch.resources.curtailment_mw.to_numpy())[:, None] + errors
    places = [*network.generators.bus, *(r.bus for r in system.resources), *network.buses.index]
    powers = np.vstack([output, wind, np.tile(-context.demand_mw, (16, 1)).T])
    injections = pd.DataFrame(powers, places).groupby(level=0).sum().loc[network.buses.index]
    found = {}
    for outage in system.outages:
        lines = network.lines.drop(outage)
        flows = power_flow(SimpleNamespace(buses=network.buses, lines=lines), injections)
        excess = np.abs(flows).max(axis=1) - lines.emergency_limit_mw
        found |= {(line, outage): mw for line, mw in excess[excess > -1e-5].items()}
    assert len(found) >= 3
    assert dispatch.outages.shortfall_mw.to_dict() == pytest.approx(found, abs=1e-5)


@pytest.mark.parametrize("rating", [0.5, 0.1])
def test_the_redispatch_moves_links_and_pays_for_overloads_after_outages(rating):
    system = meshed(rating=rating, exceedance=300)
    context = system.context(470)
    dispatch = RobustOPF(system, recourse="redispatch").solve(context, Box([0, 0], [10, 10]))
    errors = np.array([[60, -50], [-70, 40], [5, 5], [-60, -55]])
    found = [dispatch.redispatch(context.forecast_mw + error) for error in errors]
    expected = BruteForce(system, context, OUTAGES).redispatch(errors, dispatch.generators)
    assert np.mean([each.operating_cost for each in found]) == pytest.approx(expected)
    assert RedispatchCost()(dispatch, errors).value == pytest.approx(expected)
    assert max(abs(each.links.flow_mw - each.links.planned_mw).max() for each in found) > 1
    for each in found:
        overloads = each.lines.overload_mw.sum() + each.outages.overload_mw.sum()
        actions = each.buses.shed_mw.sum() + each.buses.dump_mw.sum()
        assert each.emergency_mw == pytest.approx(overloads + actions, abs=1e-6)
    assert max(each.outages.overload_mw.sum() for each in found) > 1


@pytest.mark.parametrize("recourse", ["affine", "redispatch"])
@pytest.mark.slow
def test_the_stochastic_programs_know_the_outages(recourse):
    system = meshed(exceedance=300)
    program = StochasticOPF(system, tolerance=1e-8, recourse=recourse)
    for seed, demand in enumerate((520, 430)):
        context, errors = system.context(demand), np.random.default_rng(seed).normal(0, 18, (6, 2))
        expected = getattr(BruteForce(system, context, OUTAGES), recourse)(errors)
        found = program.solve(context, errors)
        assert [found.lower_bound, found.operating_cost] == pytest.approx([expected] * 2)


@pytest.mark.parametrize(
    ("loss", "recourse"),
    [(ExceedanceCost(), "affine"), (CVAR, "affine"), (RedispatchCost(), "redispatch")],
)
def test_the_gradient_of_each_loss_matches_central_differences(loss, recourse):
    system, errors = meshed(), np.random.default_rng(0).normal(0, 22, (40, 2))
    opf = RobustOPF(system, recourse=recourse)
    context, dispatch = system.context(500), opf.solve(system.context(500), BOX)
    assert len(dispatch.outages)
    score = loss(dispatch, errors)
    gradient = score.grad_set or dispatch.set_gradient(score.grad_a, score.grad_b)
    for name, j in itertools.product(gradient, range(2)):
        moved = [
            replace(BOX, **{name: getattr(BOX, name) + h * np.eye(2)[j]}) for h in (1e-4, -1e-4)
        ]
        up, down = (loss(opf.solve(context, box), errors).value for box in moved)
        assert gradient[name][j] == pytest.approx((up - down) / 2e-4, rel=1e-4, abs=1e-4)


@pytest.mark.filterwarnings("ignore::sensitivity.KinkWarning")
@pytest.mark.filterwarnings("ignore::sensitivity.NotUniqueWarning")
@pytest.mark.parametrize("kind", [Box, Budget])
def test_explain_names_the_outage_and_its_derivatives_match_differences(kind):
    system = meshed()
    uncertainty = BOX if kind is Box else Budget([3, -4], [30, 25], [0, 0], 1.4, 1.4)
    dispatch = RobustOPF(system, set_type=kind).solve(system.context(500), uncertainty)
    explanation = dispatch.explain()
    line, outage = dispatch.outages.index[0]
    (meaning,) = explanation.binding.meaning.filter(like=f"line[{line} after {outage}].margin")
    assert f"({line}) is at its emergency limit after the loss of line" in meaning
    table = explanation.check(wrt=["half_width_mw", "emergency_limit_mw"])
    assert table.agrees.all(), table[~table.agrees]
    assert explanation.objective_gradient("emergency_limit_mw").min() < -1
    slack = explanation.ranges("emergency_limit_mw").loc["emergency_limit_mw", "L3"]
    assert slack.lower_ended_by.startswith("line[L3 after ")
    assert "reaches its emergency limit" in explanation.describe(slack.lower_ended_by, True)


def test_an_angle_limit_holds_in_its_own_direction():
    dispatch = RobustOPF(meshed([])).solve()
    line, most = dispatch.lines.loc["L5"], np.radians(4.5) * 100 / 0.1
    assert [line.flow_mw, line.limit_mw, line.margin_down_mw] == pytest.approx([-most, most, 0])
    assert line.margin_up_mw == pytest.approx(140 + most)
    assert dispatch.explain().binding.meaning.str.contains(r"\(L5\) is at its angle limit").any()


def test_a_link_joins_islands():
    link = {"from_bus": 1, "to_bus": 2, "pmax_mw": 60, "loss_mw": 2, "loss_share": 0.05}
    network = Network(
        pd.DataFrame({"demand_mw": [0, 36]}, [1, 2]),
        pd.DataFrame(),
        pd.DataFrame({"bus": [1], "pmax_mw": 100, "energy_price": 19}),
        links=pd.DataFrame(link, ["cable"]),
    )
    system = System(network)
    dispatch = RobustOPF(system, regularization=0).solve()
    assert dispatch.links.flow_mw["cable"] == pytest.approx(38 / 0.95)
    assert list(dispatch.buses.price) == pytest.approx([19, 19 / 0.95])
    with pytest.raises(InfeasibleError, match="island of bus 2 .* by 15 MW"):
        RobustOPF(system).solve(system.context(70))


def test_an_outage_that_splits_the_grid_is_left_out_of_all_and_refused_by_name():
    with pytest.warns(DataWarning, match=r"split the grid are left out \(1\): line L7"):
        system = meshed()
    assert (system.outages, system.outages_left_out) == (OUTAGES, ["L7"])
    with pytest.raises(InputError, match="loss of line L7 would split the grid"):
        meshed(["L7"])
    with pytest.raises(InputError, match="contingencies.*unknown line 'L9'"):
        meshed(["L9"])


@pytest.mark.parametrize(
    ("table", "column", "value", "cause"),
    [
        ("lines", "emergency_limit_mw", 0, "emergency_limit_mw of line L1.* must be positive"),
        ("lines", "min_angle_deg", 40, "min_angle_deg of line L5 must be below"),
        ("lines", "min_angle_deg", 20, "both the rating and the angle limits of line L1"),
        ("links", "pmin_mw", 50, "Link DC1 has pmin above pmax"),
        ("links", "to_bus", "z", "to_bus of link DC1.*unknown bus 'z'"),
    ],
)
def test_a_bad_table_names_its_cause(table, column, value, cause):
    network = meshed().network
    with pytest.raises(InputError, match=cause):
        System(replace(network, **{table: getattr(network, table).assign(**{column: value})}))
