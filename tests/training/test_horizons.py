"""Learning and dispatching with horizons: their rows, their gradients and their carried state."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from pomodel import DataWarning, InputError, RobustOPF
from tests.oracles import days
from tests.support import loss_and_gradient
from training import ExceedanceCost, History, RedispatchCost, Settings, evaluate, fit
from training.data.blocks import stratified_sample
from training.data.checks.grid import with_state
from training.data.grid_state import PEAKS, SPARE
from training.data.history import horizons_of
from training.policy.maps import LinearMap
from training.policy.shapes import ClippedBox, ClippedDeployment

pytestmark = pytest.mark.filterwarnings("ignore:The dispatch does not cover")


def lengths(table, horizon):
    return [len(rows) for rows in horizons_of(History(table, ["W1", "W2"]), horizon).rows]


def test_a_days_worth_follows_local_days_and_a_gap_ends_a_horizon():
    spring = days.history(3, start="2025-03-29 18:00", timezone="Europe/Berlin")
    autumn = days.history(3, start="2025-10-25", timezone="Europe/Berlin")
    assert (lengths(spring, 24), lengths(autumn, 24)) == ([6, 23, 24, 19], [24, 25, 23])
    assert lengths(autumn, 48) == [49, 23]
    assert lengths(autumn.drop([30, 31]), 24) == [24, 6, 17, 23]
    assert lengths(autumn.drop([30, 31])[:44], 20) == [20, 10, 14]
    assert lengths(autumn.drop(columns="time")[:50], 24) == [24, 24, 2]
    quarters = autumn.assign(time=pd.date_range("2025-01-01 20:00", periods=72, freq="15min"))
    assert lengths(quarters, 96) == [16, 56]


def test_a_sample_of_a_history_keeps_its_days_whole():
    sample = stratified_sample(History(days.history(20), ["W1", "W2"]), 5, 24)
    assert pd.Series(sample.time.date).value_counts().tolist() == [24] * 5


def test_the_peak_is_the_tightest_period_without_the_uncertain_supply():
    table = days.history(1)[:4].assign(demand=[150, 200, 190, 150], W1_forecast=[5, 30, 5, 5])
    table = table.assign(W2_forecast=5)
    found = with_state(History(table, ["W1", "W2"]), days.ring(0, 4))
    assert found[SPARE].argmin() == 2
    for name in PEAKS:
        share = found[name] / (table.W1_forecast + 5)
        assert 1 == share[1] > share[2] > share[0] == approx(share[3])


def policy_of(system):
    settings = Settings(recourse="redispatch")
    return fit("percentile", system, days.history(5), settings).policy


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["affine", "redispatch", "deployment"])
@pytest.mark.slow
def test_the_gradient_through_a_relaxed_day_matches_finite_differences(method, seed):
    rules = {"quick_start": ["G3"], "generator_outages": ["G2"] if seed == 2 else []}
    system, rng = days.ring(seed, 6, **rules), np.random.default_rng(seed)
    recourse = "affine" if method == "affine" else "redispatch"
    history = History(days.history(1, seed)[12:18], system.resource_names)
    policy = fit("p-all", system, days.history(5), Settings(recourse=recourse, epochs=0)).policy
    slopes = 0.2 * rng.normal(size=(len(policy.features.names), 4))
    weights = np.vstack([[-1.5, -1.2, 0.8, 1.1], slopes])
    shape = (ClippedDeployment if method == "deployment" else ClippedBox)(np.array([8.0, 7.0]))
    policy = replace(policy, shape=shape, map=LinearMap(weights))
    opf = RobustOPF(system, set_type=shape.set_type, recourse=recourse)
    loss = ExceedanceCost() if method == "affine" else RedispatchCost()
    errors = list(rng.normal(0, 6, (6, 12, 2)).clip(-14, 14))

    def at(weights):
        return loss_and_gradient(opf, policy.with_weights(weights), loss, history, errors)

    gradient, step = at(weights)[1], 1e-5
    assert np.abs(gradient).max() > 1
    for direction in rng.normal(size=(3, *weights.shape)):
        slope = (at(weights + step * direction)[0] - at(weights - step * direction)[0]) / (2 * step)
        assert (gradient * direction).sum() == approx(slope, rel=1e-4, abs=1e-3)


@pytest.mark.slow
def test_dispatch_carries_the_state_across_horizons_and_evaluate_does_not(monkeypatch):
    monkeypatch.setattr("training.operation.periods.PERIODS", 6)
    system = days.ring(0, 4, mip_gap=0.01)
    policy, table = policy_of(system), days.history(1, seed=1)[8:24]
    schedule, history = policy.dispatch(system, table), History(table, system.resource_names)
    opf, plans = policy.opf(system), [None]
    for rows in np.arange(16).reshape(4, 4):
        points, sets = [history.context(system, row) for row in rows], policy.sets(table.iloc[rows])
        plans.append(opf.solve_horizon(points, sets, before=plans[-1]))
    for name in ("dispatch_mw", "on", "energy_mwh"):
        expected = pd.concat([getattr(plan, name) for plan in plans[1:]])
        assert getattr(schedule, name).to_numpy() == approx(expected.to_numpy(), abs=1e-6)
    assert len(schedule.ramps) == sum(len(plan.ramps) for plan in plans[1:]) > 0
    whole, last = (evaluate(system, policy, part).operating_cost for part in (table, table[12:]))
    assert whole[12:].tolist() == approx(last.tolist())
    assert whole.tolist() != approx(schedule.real_time.costs.operating_cost.tolist())


def test_an_infeasible_horizon_and_a_gap_do_not_stop_the_others():
    system = days.ring(0, 3, mip_gap=0.01)
    table = days.history(1, seed=1)[:11].drop(8).assign(pmax_peak=np.nan)
    table.loc[4, ["demand", "pmax_peak"]] = 330, 0
    table.loc[4, ["on_G1", "on_G2"]] = 0
    with pytest.warns(DataWarning) as caught:
        schedule = policy_of(system).dispatch(system, table)
    text = " ".join(str(each.message) for each in caught)
    assert schedule.periods.status.tolist() == ["solved"] * 3 + ["infeasible"] * 3 + ["solved"] * 4
    assert "The conflict is in 2025-01-06 04:00:00." in text
    assert "2025-01-06 09:00:00 does not follow the row before it" in text


def test_a_horizon_may_not_use_its_own_actuals_and_needs_times_to_learn():
    system, table = days.ring(0, 6), days.history(6)
    with pytest.raises(InputError, match="lead_hours of at least 5"):
        fit("quantile", system, table, Settings(lead_hours=1))
    with pytest.raises(InputError, match="the history needs times"):
        fit("percentile", system, table.drop(columns="time"))


def test_a_policy_refuses_a_system_that_has_lost_its_horizon_or_its_outages():
    system = days.ring(0, 2, generator_outages="largest")
    policy = policy_of(system)
    with pytest.raises(InputError, match="secured against the loss of peak"):
        policy.opf(replace(system, generator_outages=[]))
    with pytest.raises(InputError, match="Give horizon = 2"):
        policy.opf(replace(system, horizon=1))
