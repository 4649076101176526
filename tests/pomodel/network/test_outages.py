"""What an outage takes, and what it leaves: bridges, circuits and lines without reactance."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from pomodel import Box, InputError, Network, Resource, RobustOPF, StochasticOPF, System
from pomodel.network.graph import bridges, islands
from pomodel.network.system import layout_of
from tests.oracles.brute_force import meshed
from training import ExceedanceCost

pytestmark = pytest.mark.filterwarnings("ignore::pomodel.DataWarning")


def grid(lines, demand_mw=200):
    """Power costs 10 at bus a, and 50 at bus c, where the load is."""
    lines = pd.DataFrame(lines, ["reactance", "limit_mw", "circuits"]).T
    lines = lines.assign(from_bus=lines.index.str[0], to_bus=lines.index.str[1])
    buses = pd.DataFrame({"demand_mw": 0.0}, sorted({*lines.from_bus, *lines.to_bus}))
    buses.loc["c"] = demand_mw
    units = {"bus": ["a", "c"], "pmax_mw": 400, "energy_price": [10, 50]}
    return Network(buses, lines, pd.DataFrame(units, ["cheap", "dear"]))


def secured(network, **options):
    return RobustOPF(System(network, contingencies="all", **options), regularization=0)


@pytest.mark.parametrize("seed", range(20))
def test_a_bridge_is_a_line_whose_removal_adds_an_island(seed):
    ends = np.random.default_rng(seed).integers(12, size=(2, 6 + seed))
    count = islands(12, ends).max()
    expected = [islands(12, np.delete(ends, k, axis=1)).max() > count for k in range(6 + seed)]
    assert bridges(12, ends).tolist() == expected


@pytest.mark.parametrize("reactance", [1e-3, 1e-9, 1e-12])
def test_a_line_with_next_to_no_reactance_can_fail_like_any_other(reactance):
    opf = secured(grid({"ac": [reactance, 300, 1], "ab": [0.2, 80, 1], "bc": [0.2, 80, 1]}))
    assert opf.system.outages == ["ac", "ab", "bc"]
    assert opf.solve().objective == approx(80 * 10 + 120 * 50, rel=1e-9)


def exact_flows(network, lines, injections):
    """By Gaussian elimination in fractions, with the first bus as the reference."""
    buses = list(network.buses.index)
    rows = [[Fraction(0)] * len(buses) + [Fraction(mw)] for mw in injections]
    ends = [(buses.index(a), buses.index(b)) for a, b in lines[["from_bus", "to_bus"]].to_numpy()]
    for (a, b), x in zip(ends, map(Fraction, lines.reactance), strict=True):
        for i, j, sign in ((a, a, 1), (b, b, 1), (a, b, -1), (b, a, -1)):
            rows[i][j] += sign / x
    rows[0] = [Fraction(1)] + [Fraction(0)] * len(buses)
    for k in range(len(buses)):
        pivot = rows[k] = [cell / rows[k][k] for cell in rows[k]]
        for row in rows[:k] + rows[k + 1 :]:
            row[:] = [cell - row[k] * other for cell, other in zip(row, pivot, strict=True)]
    pairs = zip(ends, map(Fraction, lines.reactance), strict=True)
    return [float((rows[a][-1] - rows[b][-1]) / x) for (a, b), x in pairs]


@pytest.mark.parametrize("seed", range(6))
def test_flows_before_and_after_outages_match_exact_fractions_over_twelve_decades(seed):
    rng, names = (
        np.random.default_rng(seed),
        ["ab", "bc", "cd", "de", "ef", "fa", "ac", "df", "be", "ba"],
    )
    sizes = rng.uniform(1, 9, 10) * rng.choice([1e-12, 1e-10, 0.1, 0.1], 10)
    network = grid({name: [x, 100, 1] for name, x in zip(names, sizes, strict=True)})
    layout, injections = layout_of(System(network, contingencies="all")), rng.normal(0, 50, 6)
    flows = layout.power_flow.apply(injections)
    assert flows == approx(exact_flows(network, network.lines, injections), abs=1e-6)
    after = flows[:, None] + layout.limits.outages.factors(np.arange(10)) * flows
    for k, name in enumerate(names):
        expected = exact_flows(network, network.lines.drop(name), injections)
        assert np.delete(after[:, k], k) == approx(expected, abs=1e-6)


@pytest.mark.parametrize(("circuits", "cost"), [(1, 1500), (2, 3500), (2.5, 2700), (4, 1500)])
def test_a_radial_line_loses_one_of_its_circuits(circuits, cost):
    opf = secured(grid({"ac": [0.1, 200, circuits]}, 150))
    assert opf.system.outages == ["ac"] * (circuits > 1)
    dispatch = opf.solve()
    assert dispatch.objective == approx(cost)
    if circuits == 2:
        assert dispatch.outages.loc["ac", "ac"].tolist() == approx([100, 100, 100, 0])
        assert "the loss of one circuit of line a–c" in " ".join(dispatch.explain().binding.meaning)


@pytest.mark.parametrize("recourse", ["affine", "redispatch"])
@pytest.mark.parametrize("name", ["L1", "L4", "L7"])
@pytest.mark.slow
def test_a_double_circuit_is_two_lines_of_which_either_may_fail(name, recourse, monkeypatch):
    monkeypatch.setattr("pomodel.network.outages.KEPT_FACTORS", 2)
    system = meshed(rating=0.3)
    lines = system.network.lines.assign(min_angle_deg=-np.inf, max_angle_deg=np.inf)
    joint, apart = lines.copy(), lines.copy()
    joint.loc[name, "circuits"] = 2
    apart.loc[name, ["reactance", "limit_mw", "emergency_limit_mw"]] *= [2, 0.5, 0.5]
    apart.loc["twin"] = apart.loc[name]
    found, errors = [], np.random.default_rng(0).normal(0, 25, (8, 2))
    for table in (joint, apart):
        each = replace(system, network=replace(system.network, lines=table), contingencies=[name])
        opf, context = RobustOPF(each, recourse=recourse), each.context(520)
        dispatch = opf.solve(context, Box([3, -4], [30, 25]))
        real_time = dispatch.redispatch(context.forecast_mw + errors[0])
        best = StochasticOPF(opf, tolerance=1e-8).solve(context, errors).lower_bound
        found.append([dispatch.objective, real_time.operating_cost, best])
        if recourse == "affine":
            found[-1].append(ExceedanceCost()(dispatch, errors).value)
    assert found[0] == approx(found[1], rel=1e-6)


def test_an_outage_that_leaves_cancelling_reactances_is_refused():
    network = grid({"ac": [0.25, 99, 1], "ac2": [0.5, 99, 1], "ac3": [-0.5, 99, 1]})
    with pytest.raises(InputError, match="Without line ac there is no unique power flow"):
        secured(network)
    with pytest.raises(InputError, match="circuits of line ac must be at least 1"):
        grid({"ac": [0.1, 99, 0]})


def test_a_resource_keeps_replacing_its_generator_in_the_next_system():
    network = grid({"ac": [0.1, 500, 1]})
    farm = Resource("farm", "a", 100, replaces="cheap")
    with pytest.warns(UserWarning, match=r"replaces cheap, whose cost \(energy_price 10\) is left"):
        first = System(network, [farm])
    assert first.resources == (farm,)
    for again in (System(network, first.resources), System(first.network, first.resources)):
        assert list(again.network.generators.index) == ["dear"]
    with pytest.raises(InputError, match="unknown generator 'cheap'"):
        System(first.network, [farm])
