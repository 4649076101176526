"""The AC redispatch, and the gradient of training through it."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from pomodel import Box, Deployment, Ellipsoid, Prices, Resource, RobustOPF, System
from tests.pomodel.ac.grids import BOX, at_buses, case5, injections, opf5
from tests.support import loss_and_gradient, study
from training import RedispatchCost, fit


def test_real_time_balances_at_every_bus_within_the_reserves():
    plan, network = opf5().solve(case5().context(900), BOX), case5().network
    real = plan.redispatch([40, 100])
    buses, output = real.buses, real.generators.output_mw
    made = at_buses(network, output, real.generators.bus)
    made[["3", "5"]] += (real.resources.actual_mw - real.resources.spill_mw).to_numpy()
    sent = injections(network, buses).to_numpy()
    assert sent.real == approx(made - buses.demand_mw + buses.shed_mw, abs=1e-5)
    assert sent.imag[1] == approx(-(270 - buses.shed_mw["2"]) * 98.61 / 300, abs=1e-5)
    assert (output <= plan.generators.dispatch_mw + plan.generators.reserve_up_mw + 1e-6).all()
    assert real.emergency_mw == approx(buses.shed_mw.sum(), abs=1e-4)
    assert real.emergency_mw > 30


def test_a_plan_on_dc_pays_for_its_losses_and_one_on_ac_does_not():
    context, empty = case5().context(600), Box.zero(2)
    on_ac, on_dc = (opf5(plan_on_dc=dc).solve(context, empty) for dc in (False, True))
    assert on_ac.redispatch(context.forecast_mw).operating_cost == approx(on_ac.objective)
    real = on_dc.redispatch(context.forecast_mw)
    assert on_dc.losses_mw == 0
    assert real.buses.shed_mw.sum() >= real.lines.loss_mw.sum() - 1e-5 > 1


def test_a_voltage_leaves_its_limits_only_if_that_is_cheaper_than_shedding():
    network = case5().network
    tight = network.ac_buses.assign(min_voltage_pu=0.999, max_voltage_pu=1.0)
    found = []
    for price in (1.0, 1e6):
        prices = replace(case5().prices, exceedance_voltage=price)
        system = replace(case5(), network=replace(network, ac_buses=tight), prices=prices)
        plan = RobustOPF(system, plan_on_dc=True).solve(system.context(900), BOX)
        found.append(plan.redispatch([100, 150]).buses)
    assert found[0].voltage_pu.max() > 1.005
    assert found[1].voltage_pu.between(0.999 - 1e-6, 1 + 1e-6).all()
    assert found[1].shed_mw.sum() > found[0].shed_mw.sum() + 1


def test_an_error_of_the_demand_keeps_its_power_factor():
    system = System(case5().network, [Resource("load", kind="demand")], Prices(), ac=True)
    plan = RobustOPF(system).solve(system.context(700), Box([0], [50]))
    real = plan.redispatch([730])
    assert injections(system.network, real.buses)["2"] == approx(-0.73 * (300 + 98.61j), abs=1e-4)
    fall = plan.check_ac().buses.loc["fall"]
    assert injections(system.network, fall)["2"] == approx(-0.75 * (300 + 98.61j), abs=1e-4)


@pytest.mark.parametrize(
    ("method", "kind", "plan_on_dc"),
    [
        ("percentile", Box, False),
        ("percentile", Box, True),
        pytest.param("deployment", Deployment, False, marks=pytest.mark.slow),
    ],
)
def test_the_training_gradient_matches_differences(method, kind, plan_on_dc):
    case, rows = study("case5"), np.arange(2)
    policy = fit(method, RobustOPF(case.system, set_type=kind, recourse="redispatch"), case.train)
    policy, rng = policy.policy, np.random.default_rng(0)
    # A surplus beyond the reserves has several local optima, between which the cost may jump.
    errors = [rng.normal(0, 25, (5, 2)).clip(max=5) for _ in rows]

    def at(weights):
        moved = policy.with_weights(weights)
        opf = opf5(kind, plan_on_dc)
        return loss_and_gradient(opf, moved, RedispatchCost(), case.train.take(rows), errors)

    weights = policy.map.weights
    gradient, step = at(weights)[1], 1e-4 * rng.normal(size=weights.shape)
    difference = (at(weights + step)[0] - at(weights - step)[0]) / 2
    assert abs(difference) > 0.005
    assert (gradient * step).sum() == approx(difference, rel=1e-3)


def test_a_plan_without_an_exact_active_set_has_the_right_gradient(monkeypatch):
    """The folds of an ellipsoid are so degenerate that this is its usual way."""
    monkeypatch.setattr("sensitivity.nonlinear.solving.FEW_STEPS", 0)
    errors, mixing = np.array([[-50.0, -20], [-10, -60], [0, 5]]), [[1, 0], [0.5, 0.8]]

    def at(width):
        plan = opf5(Ellipsoid).solve(case5().context(900), Ellipsoid([0, 0], [20, width], mixing))
        return RedispatchCost()(plan, errors)

    difference = (at(30.05).value - at(29.95).value) / 0.1
    assert at(30).grad_set["half_width_mw"][1] == approx(difference, rel=1e-2)
