"""Deployment scenarios, against a linear program that is written out here."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

from pomodel import Box, Deployment, Network, Prices, RobustOPF, StochasticOPF, System, build_model
from sensitivity import Problem
from tests.pomodel.test_changes import FARMS, network, random_changes
from training import RedispatchCost

pytestmark = pytest.mark.filterwarnings("ignore::pomodel.DataWarning")
SCENARIOS = Deployment([-25, -12], [8, 20])


def linear_system(seed, **options):
    base = network(seed)
    generators = base.generators.assign(quadratic_price=0.0, fixed_cost=0.0)
    generators["reserve_price"] = np.random.default_rng(seed).uniform(2, 40, len(generators))
    grid = Network(base.buses, base.lines.assign(limit_mw=base.lines.limit_mw * 0.9), generators)
    return System(grid, FARMS, Prices(shortfall=1e5), **options)


def by_linprog(system, scenarios):
    """Three DC power flows, with angles. The later two stay within the first one's reserves."""
    buses, lines, units = system.network.buses, system.network.lines, system.network.generators
    g, f, b = len(units), len(FARMS), len(buses)
    at = np.eye(b)
    flow = at[lines.from_bus.astype(int)] - at[lines.to_bus.astype(int)]
    outflow, flow = flow.T, flow / lines.reactance.to_numpy()[:, None]
    sizes = [g, g, f, *[g, f, b] * 3]
    up, down, spill, *cases = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    p, w = cases[:2]
    farms = at[[int(farm.bus) for farm in FARMS]].T
    rows = [(p + up, units.pmax_mw), (down - p, -units.pmin_mw)]
    rows += [(-x, np.zeros(len(x))) for x in (up, down, spill)]
    balances = []
    for k, error in enumerate([np.zeros(f), scenarios.upward_mw, scenarios.downward_mw]):
        q, s, angle = cases[3 * k : 3 * k + 3]
        supply = at[units.bus.astype(int)].T @ q - farms @ s - outflow @ flow @ angle
        balances.append((supply, buses.demand_mw - farms @ (30 + error)))
        rows += [(flow @ angle, lines.limit_mw), (-flow @ angle, lines.limit_mw)]
        rows += [(q - p - up, np.zeros(g)), (p - q - down, np.zeros(g))]
        rows += [(-s, np.zeros(f)), (s, 30 + error), (s - w - spill, np.zeros(f))]
    cost = units.energy_price @ p + units.reserve_price @ (up + down) + 100 * (w + spill).sum(0)
    parts = [np.concatenate(part) for each in (rows, balances) for part in zip(*each, strict=True)]
    found = linprog(cost, *parts, bounds=(None, None))
    assert found.success
    return found.fun


@pytest.mark.parametrize("seed", range(4))
def test_each_scenario_has_a_redispatch_of_its_own(seed):
    system = linear_system(seed)
    opf = RobustOPF(system, set_type=Deployment, recourse="redispatch", regularization=0)
    dispatch = opf.solve(None, SCENARIOS)
    assert dispatch.objective == approx(by_linprog(system, SCENARIOS), rel=1e-7)
    assert (dispatch.lines.worst_flow_mw <= dispatch.lines.limit_mw + 1e-6).all()
    for errors in (SCENARIOS.upward_mw, SCENARIOS.downward_mw):
        assert dispatch.redispatch(30 + errors).costs["exceedance_cost"] == approx(0, abs=1e-3)
    assert "deployment scenario" in str(dispatch.explain()) or seed


def test_with_shares_the_scenarios_are_covered_for_no_more_than_their_box():
    system = linear_system(0)
    dispatch = RobustOPF(system, set_type=Deployment).solve(None, SCENARIOS)
    exposure, errors = dispatch.exposure, np.array([SCENARIOS.upward_mw, SCENARIOS.downward_mw])
    assert (errors @ exposure.a.T + exposure.b).max() == approx(0, abs=1e-5)
    box = RobustOPF(system).solve(None, Box([-8.5, 4], [16.5, 16]))
    assert dispatch.objective <= box.objective + 1e-6


@pytest.mark.parametrize(
    "outages", [(), pytest.param("all", marks=pytest.mark.slow)], ids=["intact", "N-1"]
)
@pytest.mark.slow
def test_screening_changes_and_gradients_hold_for_scenarios(outages):
    base, rng = network(), np.random.default_rng(2)
    options = {"set_type": Deployment, "recourse": "redispatch"}
    opf = RobustOPF(System(base, FARMS, contingencies=outages), lines=["L2"], **options)
    errors, loss = rng.uniform(-30, 30, (20, 2)), RedispatchCost()
    for _ in range(3):
        changes, built = random_changes(rng, base)
        context, other = (
            opf.system.context(changes=changes),
            System(built, FARMS, contingencies=outages),
        )
        ours = opf.solve(context, SCENARIOS)
        whole = build_model(other, None, SCENARIOS, recourse="redispatch")
        assert ours.objective == approx(Problem(whole).solve().objective, rel=1e-5)
        assert 1000 * ours.shortfall_mw.sum() == approx(ours.shortfall_penalty, abs=1)
        step = rng.normal(0, 1e-4, 2)
        moved = opf.solve(context, replace(SCENARIOS, upward_mw=SCENARIOS.upward_mw + step))
        score = loss(ours, errors)
        change = loss(moved, errors).value - score.value
        assert change == approx(score.grad_set["upward_mw"] @ step, rel=1e-2, abs=1e-5)
    assert StochasticOPF(opf).solve(context, errors).lower_bound <= score.value + 1e-3
