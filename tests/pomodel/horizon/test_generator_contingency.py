"""Reserve for the loss of a unit, against known solutions and an LP of the test's own."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import linprog

from pomodel import DataWarning, Network, RobustOPF, System
from tests.oracles.days import points, ring
from tests.support import power_flow


def two_towns(limit_mw, **rules):
    """The big unit is at the load. The cheaper reserve is behind a line."""
    buses = pd.DataFrame({"demand_mw": [0, 100]}, ["far", "town"])
    line = {"from_bus": "far", "to_bus": "town", "reactance": 0.1, "limit_mw": limit_mw}
    generators = {
        "bus": ["town", "far", "town"],
        "pmax_mw": [300, 200, 70],
        "energy_price": [10, 50, 60],
        "reserve_price": [1, 2, 7],
    }
    tables = buses, pd.DataFrame(line, ["L"]), pd.DataFrame(generators, ["big", "far", "near"])
    return System(Network(*tables), **{"generator_outages": "largest"} | rules)


@pytest.mark.parametrize(("limit_mw", "far"), [(500, 100), (40, 40)])
def test_only_reserve_that_the_line_can_deliver_counts(limit_mw, far):
    dispatch = RobustOPF(two_towns(limit_mw)).solve()
    assert dispatch.generators.reserve_up_mw.tolist() == approx([0, far, 100 - far])
    assert dispatch.objective == approx(1000 + 2 * far + 7 * (100 - far))
    meanings = dispatch.explain().binding.meaning.tolist()
    assert ("line L after the loss of big is at its emergency limit" in meanings) == (far < 100)


def test_a_loss_that_cannot_be_made_up_for_is_a_shortfall():
    system = two_towns(10)
    with pytest.warns(DataWarning, match="falls short at the loss of big by 20 MW"):
        assert RobustOPF(system).solve().shortfall_penalty == approx(20 * 1000)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore:The dispatch does not cover")
def test_every_loss_that_has_no_shortfall_can_be_delivered(seed):
    system = ring(seed, 3, generator_outages="all", mip_gap=0.01)
    network, checked = system.network, 0
    rating = network.lines.emergency_limit_mw.fillna(network.lines.limit_mw).to_numpy()
    at_bus = pd.get_dummies(network.generators.bus).T.astype(float)
    for dispatch in RobustOPF(system).solve_horizon(*points(system, seed)).periods:
        units, flow = dispatch.generators, dispatch.lines.flow_mw.to_numpy()
        for lost in ("G1", "G2", "G3", "peak"):
            if f"the loss of {lost}" in dispatch.shortfall_mw:
                continue
            shift = power_flow(network, at_bus.sub(at_bus[lost], axis=0))
            room = [(0, mw + 1e-6) for mw in units.reserve_up_mw * (units.index != lost)]
            rows, limits = np.vstack([shift, -shift]), np.append(rating - flow, rating + flow)
            ones, needed = np.ones((1, len(units))), [units.dispatch_mw[lost]]
            assert linprog(0 * ones[0], rows, limits + 1e-6, ones, needed, room).status == 0
            checked += needed[0] > 0
    assert checked
