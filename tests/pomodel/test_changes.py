"""A period with a grid of its own, against a network that is built with those data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

from pomodel import (
    Box,
    DataWarning,
    InfeasibleError,
    InputError,
    Network,
    Prices,
    Resource,
    RobustOPF,
    StochasticOPF,
    System,
    build_model,
)
from pomodel.opf import compile_opf
from sensitivity import Problem
from training import ExceedanceCost, RedispatchCost

pytestmark = pytest.mark.filterwarnings("ignore::pomodel.DataWarning")
FARMS = [Resource("north", 1, 60), Resource("south", 4, 60)]


def network(seed=0, units=16):
    """A ring of six buses with three chords and a spur. It has enough units to be screened."""
    rng = np.random.default_rng(seed)
    ends = [*((k, (k + 1) % 6) for k in range(6)), (0, 3), (1, 4), (2, 5), (5, 6)]
    lines = pd.DataFrame(ends, [f"L{k}" for k in range(10)], ["from_bus", "to_bus"])
    lines = lines.assign(reactance=rng.uniform(0.05, 0.2, 10), limit_mw=rng.uniform(50, 90, 10))
    lines.loc["L0", "emergency_limit_mw"], lines["circuits"] = 110, [1, 2, *[1] * 8]
    generators = pd.DataFrame(
        {
            "bus": np.arange(units) % 7,
            "pmin_mw": rng.choice([0, 5], units),
            "pmax_mw": rng.uniform(50, 90, units),
            "energy_price": rng.uniform(10, 60, units),
            "quadratic_price": rng.choice([0, 0.05], units),
            "fixed_cost": rng.uniform(0, 50, units),
        },
        [f"G{k}" for k in range(units)],
    )
    links = pd.DataFrame(
        [[0, 4, -30, 30, 0.5, 0.02, 7]],
        ["H"],
        ["from_bus", "to_bus", "pmin_mw", "pmax_mw", "loss_mw", "loss_share", "fixed_cost"],
    )
    curves = {"G3": [(0, 100), (30, 250), (90, 900)]}
    return Network(
        pd.DataFrame({"demand_mw": rng.uniform(40, 70, 7)}), lines, generators, curves, links
    )


def random_changes(rng, base):
    """Changes, and the network that has them."""
    lines, units, links = base.lines.copy(), base.generators.copy(), base.links.copy()
    changes, chosen = {}, rng.permutation(units.index)
    for prefix, column, name, value in (
        ("pmax", "pmax_mw", chosen[0], rng.uniform(10, 120)),
        ("pmax", "pmax_mw", "G3", 20),
        ("pmin", "pmin_mw", chosen[1], 15),
        ("price", "energy_price", chosen[2], rng.uniform(1, 80)),
        ("reserve_price", "reserve_price", chosen[3], rng.uniform(1, 30)),
    ):
        changes[f"{prefix}_{name}"] = units.loc[name, column] = value
    off = list({*chosen[4:6], rng.choice(["G3", "G4"])})
    derated, out = (
        rng.choice(lines.index, 3, False),
        rng.choice(lines.index, rng.integers(3), False),
    )
    lines.loc[derated, "limit_mw"] *= 0.7
    changes |= lines.limit_mw[derated].add_prefix("limit_").to_dict()
    changes |= {f"on_{g}": 0 for g in off} | {f"in_service_{line}": 0 for line in out}
    if rng.random() < 0.5:
        changes["in_service_H"], links = 0, links[:0]
    else:
        changes["limit_H"], links[["pmin_mw", "pmax_mw"]] = 10, [-10, 10]
    curves = {g: curve for g, curve in base.cost_curves.items() if g not in off}
    return changes, Network(base.buses, lines.drop(out), units.drop(off), curves, links)


@pytest.mark.parametrize("outages", [(), "all"], ids=["intact", "N-1"])
@pytest.mark.parametrize("recourse", ["affine", "redispatch"])
@pytest.mark.slow
def test_a_period_equals_a_network_with_its_data(recourse, outages):
    base, rng, box = network(), np.random.default_rng(1), Box([2, -3], [15, 20])
    opf = RobustOPF(System(base, FARMS, contingencies=outages), recourse=recourse, lines=["L2"])
    for _ in range(6):
        changes, built = random_changes(rng, base)
        context = opf.system.context(changes=changes)
        ours = opf.solve(context, box)
        theirs = RobustOPF(System(built, FARMS, contingencies=outages), recourse=recourse).solve(
            None, box
        )
        assert ours.objective == approx(theirs.objective, rel=1e-7)
        for table, names in (
            ("generators", ["dispatch_mw", "reserve_up_mw"]),
            ("lines", ["flow_mw"]),
        ):
            mine = getattr(ours, table)[names]
            expected = getattr(theirs, table)[names].reindex(mine.index, fill_value=0)
            assert mine.to_numpy() == approx(expected.to_numpy(), abs=2e-2)
        assert ours.buses.price.to_numpy() == approx(theirs.buses.price.to_numpy(), abs=1e-3)
        for actual in ([0, 5], [55, 60]):
            cost = theirs.redispatch(actual).operating_cost
            assert ours.redispatch(actual).operating_cost == approx(cost, rel=1e-4)
    alone = build_model(opf.system, context, box, recourse=recourse)
    assert Problem(alone).solve().objective == approx(ours.objective, rel=1e-5)
    errors = rng.uniform(-25, 25, (20, 2))
    bound = (
        StochasticOPF(theirs.system, recourse=recourse).solve(theirs.context, errors).operating_cost
    )
    assert StochasticOPF(opf).solve(context, errors).operating_cost == approx(bound, rel=3e-4)
    assert opf.solve(None, box).objective == approx(
        opf.solve(opf.system.context(changes={"on_G0": 1}), box).objective
    )


@pytest.mark.parametrize(
    ("recourse", "loss"), [("affine", ExceedanceCost()), ("redispatch", RedispatchCost())]
)
def test_gradients_match_finite_differences(recourse, loss):
    base, rng = network(2), np.random.default_rng(5)
    opf = RobustOPF(System(base, FARMS), recourse=recourse, regularization=1e-3)
    changes = random_changes(rng, base)[0] | {"in_service_L7": 0}
    context, errors = opf.system.context(changes=changes), rng.normal(0, 12, (40, 2)).clip(-29, 29)
    widths, way = np.array([14.3, 17.1]), np.array([1, -0.4])
    dispatch = opf.solve(context, Box([0, 0], widths))
    score = loss(dispatch, errors)
    gradient = score.grad_set or dispatch.set_gradient(score.grad_a, score.grad_b)
    above, below = (
        loss(opf.solve(context, Box([0, 0], widths + h * way)), errors).value for h in (1e-4, -1e-4)
    )
    assert gradient["half_width_mw"] @ way == approx((above - below) / 2e-4, rel=1e-4)
    checked = dispatch.explain().check(["objective", "flow_mw"], ["half_width_mw", "forecast_mw"])
    assert checked.agrees.all()


def test_a_users_additions_and_edits_count_in_every_topology():
    opf = RobustOPF(System(network(), FARMS))
    context = opf.system.context(changes={"in_service_L9": 0, "in_service_L0": 0})
    best = opf.solve(context).generators.dispatch_mw.idxmax()
    opf.model.cap = pyo.Constraint(expr=opf.model.dispatch[best] <= 20)
    assert opf.solve(context).generators.dispatch_mw[best] == approx(20)
    opf.model.pmax_mw[best] = 10
    for each in (context, None):
        assert opf.solve(each).generators.dispatch_mw[best] == approx(10)


def test_only_so_many_topologies_are_kept(monkeypatch):
    monkeypatch.setattr("pomodel.planning.compiled.MAX_TOPOLOGIES", 3)
    opf = RobustOPF(System(network(), FARMS))
    for line in range(6):
        opf.solve(opf.system.context(changes={f"in_service_L{line}": 0}))
    assert compile_opf(opf)._derived["changing"]._topologies.cache_info().currsize == 3


def test_what_is_cut_off_is_named():
    system = System(network(), [Resource("spur", 6, 60)])
    changes = {"in_service_L9": 0, "on_G6": 0, "on_G13": 0}
    with pytest.raises(InfeasibleError, match=r"connected to spur at bus 6. Line L9 is out"):
        RobustOPF(system).solve(system.context(changes=changes))
    with pytest.raises(InfeasibleError, match=r"island of bus 6 exceeds .* Line L9 is out"):
        RobustOPF(system, recourse="redispatch").solve(system.context(changes=changes))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"pmax_G16": 1}, "Unknown change 'pmax_G16'. Did you mean"),
        ({"pmin_G1": 30, "pmax_G1": 20}, "G1 has pmin above pmax"),
        ({"on_G1": 0.5}, "on_G1 must be 0 or 1"),
        ({"in_service_H": 2}, "in_service_H must be 0 or 1"),
        ({"limit_L1": 0}, "limit_L1 must be positive. To take the line out"),
        ({"reserve_price_G1": -1}, "reserve_price_G1 is negative"),
        ({"price_G1": "dear"}, "price_G1 must be"),
    ],
)
def test_bad_changes_are_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        System(network(), FARMS).context(changes=changes)


def test_changes_that_do_less_than_they_seem_to_are_named():
    base = network()
    base.lines.loc["L1", "limit_mw"], base.generators.loc["G1", ["pmin_mw", "pmax_mw"]] = np.inf, 0
    system = System(base, FARMS)
    with pytest.raises(InputError, match="L1 gets a limit, but has none in the network"):
        system.context(changes={"limit_L1": 50})
    with pytest.raises(InputError, match="G1 gets a range .* no_reserve"):
        system.context(changes={"pmax_G1": 50})
    with pytest.warns(DataWarning, match="G1 holds no reserve in any period"):
        system.context(changes={"pmin_G1": 50, "pmax_G1": 50, "reserve_price_G1": 3})
    with pytest.warns(DataWarning, match="price_G3 is added to the generator's cost curve"):
        system.context(changes={"price_G3": 50})


@pytest.mark.parametrize("buses", [(), (1, 2, 6)])
def test_an_error_of_demand_is_shared_among_its_buses(buses):
    base = network()
    system = System(
        base, [Resource("load", kind="demand", buses=buses)], Prices(reserve_factor=0.1)
    )
    usual = base.buses.demand_mw
    share = usual * usual.index.isin(map(str, buses or range(7)))
    share /= share.sum()
    context = system.context(forecast_mw=[160])
    assert context.demand_mw == approx(np.where(share > 0, 160 * share, usual))
    assert system.context(500).forecast_mw == approx(500 * usual[share > 0].sum() / usual.sum())
    dispatch = RobustOPF(system).solve(context, Box([0], [20]))
    assert dispatch.generators.reserve_up_mw.sum() == approx(20)
    real = dispatch.redispatch([175])
    made = real.generators.groupby("bus").output_mw.sum() - context.demand_mw - 15 * share
    sent = real.links.flow_mw["H"]
    made[["0", "4"]] += [-sent, 0.98 * sent - 0.5]
    assert (made.sum(), real.emergency_mw) == approx((0, 0), abs=1e-6)
    assert real.lines.flow_mw.to_numpy() == approx(base.ptdf() @ made)
    assert dispatch.redispatch([200]).buses.shed_mw.sum() == approx(20, abs=1)


def test_demands_that_do_not_fit_are_named():
    west, everything = Resource("west", kind="demand", buses=[1]), Resource("all", kind="demand")
    for make, cause in (
        (lambda: System(network(), [west, everything]), "all has a bus of another demand"),
        (lambda: System(network(), [replace(west, buses=[9])]), "Resource west: unknown bus '9'"),
        (lambda: Resource("west", 1, kind="demand"), "takes a list of buses"),
        (lambda: Resource("farm", 1, 50, buses=[1]), 'Only kind = "demand" has buses'),
        (
            lambda: System(network(), [everything]).context(300, [350]),
            "total demand is 300 MW, but",
        ),
        (lambda: System(network(), [west]).context(30, [50]), "adds up to 50 MW"),
        (lambda: System(network(), [west]).context({1: 30}, [50]), "forecast of west is 50 MW"),
    ):
        with pytest.raises(InputError, match=cause):
            make()


def test_zones_balance_and_export_what_crosses_their_border():
    resources = [
        *FARMS,
        Resource("plant", 2, 30, "load"),
        Resource("west", kind="demand", buses=[0, 5]),
    ]
    system = System(network(), resources, zones={"spur": [6], "west": [0, 1, 2]})
    dispatch = RobustOPF(system).solve(None, Box([0] * 4, [5] * 4))
    zones = dispatch.zones
    assert (zones.generation_mw - zones.demand_mw).to_numpy() == approx(zones.net_export_mw)
    assert zones.net_export_mw["spur"] == approx(-dispatch.lines.flow_mw["L9"])
    assert zones.demand_mw.sum() == approx(network().buses.demand_mw.sum() + 15)
    assert (list(zones.index), zones.reserve_up_mw.sum()) == (["west", "other", "spur"], approx(20))
    for given, cause in (
        ({"a": [1], "b": [1]}, "Bus 1 is in both a and b"),
        ("area", "unknown column"),
    ):
        with pytest.raises(InputError, match=cause):
            System(network(), zones=given)
