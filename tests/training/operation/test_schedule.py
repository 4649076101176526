import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

from pomodel import Box, DataWarning, InputError, RobustOPF
from tests.support import DATA, add_storage, study
from training import fit, load_policy

HOURS = pd.date_range("2025-04-28", periods=10, freq="h")


@cache
def policy_of(name, method="percentile"):
    """A baseline, or the stored policy of that name."""
    if method.endswith(".json"):
        return load_policy(DATA / "formats" / method)
    return fit(method, study(name).system, study(name).train).policy


def tomorrow(**more):
    rise = np.linspace(0, 1, len(HOURS))
    table = {"demand": 600 + 450 * rise, "W1_forecast": 100 - 40 * rise, "W2_forecast": 120}
    return pd.DataFrame(table | more, HOURS)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("case5", "v1/policy-budget.json"),
        ("case5", "v2/policy-prescribed.json"),
        ("rts", "percentile"),
    ],
)
@pytest.mark.filterwarnings("ignore::pomodel.DataWarning")
def test_a_schedule_equals_single_solves(name, method, monkeypatch):
    monkeypatch.setattr("training.operation.periods.PERIODS", 4)
    system, policy = study(name).system, policy_of(name, method)
    contexts = study(name).test.take(slice(10))
    day = policy.dispatch(system, contexts.table.filter(regex="time|demand|_forecast"))
    opf, demand = policy.opf(system), contexts.table.filter(like="demand")
    for k, uncertainty in enumerate(policy.sets(contexts)):
        by_bus = demand.iloc[k].rename(lambda column: column.removeprefix("demand_"))
        given = by_bus.item() if len(by_bus) == 1 else by_bus.to_dict()
        alone = opf.solve(system.context(given, contexts.forecast_mw[k]), uncertainty)
        for column in ("dispatch_mw", "reserve_up_mw", "reserve_down_mw"):
            expected = alone.generators[column].to_numpy()
            assert getattr(day, column).iloc[k].to_numpy() == pytest.approx(expected, abs=1e-6)
        assert day.flow_mw.iloc[k].to_numpy() == pytest.approx(alone.lines.flow_mw, abs=1e-6)
        assert day.price.iloc[k].to_numpy() == pytest.approx(alone.buses.price, abs=1e-5)
        assert day.costs.scheduled_cost.iloc[k] == pytest.approx(alone.scheduled_cost)
        shares = day.participation.iloc[k].unstack()
        expected = alone.participation.loc[shares.index, shares.columns]
        assert shares.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-6)
    assert day.real_time is None


def test_a_period_without_a_dispatch_is_named_and_stops_no_other():
    table = tomorrow()
    table.loc[HOURS[3], "demand"] = 5000
    with pytest.warns(DataWarning) as notes:
        day = policy_of("case5").dispatch(study("case5").system, table)
    assert any("no dispatch in 1 of 10 periods: 2025-04-28 03:00" in str(n.message) for n in notes)
    assert list(day.periods.index[day.periods.status == "infeasible"]) == [HOURS[3]]
    supply = day.dispatch_mw.sum(axis=1, skipna=False) + table.W1_forecast + table.W2_forecast
    assert supply.drop(HOURS[3]).to_numpy() == pytest.approx(table.demand.drop(HOURS[3]))
    assert np.isnan(supply[HOURS[3]])
    assert "03:00" in repr(day)
    assert "<table" in day._repr_html_()


def test_shortfall_is_never_silent():
    system = study("case5").system
    with pytest.warns(DataWarning, match="does not cover the whole set"):
        dispatch = RobustOPF(system).solve(system.context(1100), Box([0, 0], [300, 300]))
    assert dispatch.shortfall_mw.sum() * system.prices.shortfall == pytest.approx(
        dispatch.shortfall_penalty, rel=1e-6
    )
    with warnings.catch_warnings(action="error"):
        assert RobustOPF(system).solve(None, Box([0, 0], [5, 5])).shortfall_mw.empty

    rts = study("rts")
    with pytest.warns(DataWarning, match="does not cover the whole set in"):
        day = policy_of("rts", "full").dispatch(rts.system, rts.test.take(slice(2)))
    # A line that falls short both ways pays twice, and counts once.
    share = day.periods.shortfall_mw * rts.system.prices.shortfall / day.costs.shortfall_penalty
    assert share.between(0.5, 1).all()


def test_periods_with_actuals_are_replayed():
    system, policy = study("case5").system, policy_of("case5")
    table = tomorrow(W1_actual=[40.0] * 6 + [np.nan] * 4, W2_actual=150.0)
    day = policy.dispatch(system, table)
    assert list(day.real_time.costs.index) == list(HOURS[:6])
    assert list(day.periods.replayed) == [True] * 6 + [False] * 4
    context = system.context(table.demand.iloc[2], table.filter(like="forecast").iloc[2].tolist())
    alone = policy.opf(system).solve(context, policy.set_for(system, context)).redispatch([40, 150])
    assert day.real_time.costs.operating_cost.iloc[2] == pytest.approx(alone.operating_cost)
    assert day.real_time.output_mw.iloc[2].to_numpy() == pytest.approx(alone.generators.output_mw)

    with pytest.warns(DataWarning, match="no column W2_actual"):
        assert policy.dispatch(system, tomorrow(W1_actual=40)).real_time is None
    with pytest.raises(InputError, match="'W1_actual': 900 is far above"):
        policy.dispatch(system, tomorrow(W1_actual=900, W2_actual=1))


def test_an_opf_of_your_own_is_dispatched_with_its_additions():
    system, policy = study("case5").system, policy_of("case5")
    own = policy.dispatch(add_storage(policy.opf(system), "5", "4"), tomorrow())
    plain = policy.dispatch(system, tomorrow())
    assert own.costs.wear_cost.min() > 0
    assert (own.costs.scheduled_cost < plain.costs.scheduled_cost).all()
