"""Earlier errors, the shape of the day, and angles: used where they help, and never too early."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from cases import history_study, read_contexts, read_history
from cases.runs.folds import in_folds
from pomodel import DataWarning, InputError, RobustOPF
from tests import tiny
from training import History, Settings, evaluate, fit, load_policy, save_policy
from training.data.derived import moving_average_names
from training.methods.error_model import choose_error_model
from training.methods.task import Task

pytestmark = pytest.mark.filterwarnings("ignore::pomodel.DataWarning")
OTHERS = ("reserve-rule", "deployment", "prescribed")
QUICK = {"sampler": "rescaled", "batch_size": 2, "recourse": "redispatch"}


@cache
def policy_for(lead, freq="h", tz=None, method="quantile"):
    settings = Settings(lead_hours=lead, epochs=2, **QUICK)
    return fit(method, tiny.system(), tiny.persistent(freq=freq, tz=tz), settings).policy


def bounds(policy, table):
    return policy.prescribe(table)[["wind_lower_mw", "wind_upper_mw"]].to_numpy()


@pytest.mark.parametrize(
    ("lead", "freq", "start", "written"),
    [
        (0, "h", "2025-03-29 20:00", "zoned"),
        (1, "h", "2025-03-29 20:00", "naive"),
        (1.5, "h", "2025-10-25 20:00", "zoned"),
        (1, "h", "2025-10-25 20:00", "naive"),
        (0.25, "15min", "2025-10-26 01:00", "naive"),
        (1, "15min", "2025-03-30 00:00", "naive"),
    ],
)
@pytest.mark.slow
def test_an_actual_that_is_not_yet_known_changes_no_set(lead, freq, start, written):
    """Across both changes of the clock, with gaps, and with the rows in any order."""
    tz, rng = "Europe/Berlin", np.random.default_rng(0)
    policy = policy_for(lead, freq, tz if written == "zoned" else None)
    table = (
        tiny.persistent(20, freq, start, seed=1, tz=tz).drop([1, 16]).sample(frac=1, random_state=0)
    )
    begins, step = table.time, pd.Timedelta(pd.tseries.frequencies.to_offset(freq))
    if written == "naive":
        table = table.assign(time=begins.dt.tz_localize(None))
    before, used = bounds(policy, table), 0
    for row in table.index:
        changed = table.copy()
        changed.loc[row, "wind_actual"] = rng.choice([np.nan, 0, 60])
        moved = np.abs(bounds(policy, changed) - before).max(axis=1) > 0
        is_known = begins[row] + step <= begins - pd.Timedelta(hours=lead)
        assert not (moved & ~is_known).any()
        used += moved.any()
    assert used >= 4


@pytest.mark.slow
def test_no_tested_actual_reaches_the_training_of_its_fold():
    table, found = tiny.persistent(), []
    settings = Settings(lead_hours=6, sampler="pooled", batch_size=1)
    for change in (0, 3):
        fold = in_folds(history_study(tiny.system(), table), 3)[1][1]
        changed = table.copy()
        changed.loc[fold.rows, "wind_actual"] = (table.wind_actual[fold.rows] + change).clip(0, 60)
        fold = in_folds(history_study(tiny.system(), changed), 3)[1][1]
        found.append(fit("quantile", tiny.system(), fold.study.train, settings).policy.weights)
    assert "error(wind, 7 to 6 h before)" in found[0].index
    pd.testing.assert_frame_equal(*found)


@pytest.mark.parametrize(
    "method", ["quantile", *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS)]
)
@pytest.mark.slow
def test_without_the_earlier_actuals_a_set_is_wider_and_says_so(method, tmp_path):
    save_policy(policy_for(0, method=method), tmp_path / "policy.json")
    policy, table = load_policy(tmp_path / "policy.json"), tiny.persistent(300, seed=5)
    with pytest.warns(DataWarning, match="1 of 300 periods lack the earlier actuals.*03-10 00:00"):
        informed = bounds(policy, table)
    with pytest.warns(DataWarning, match="300 of 300 periods lack the earlier actuals"):
        blind = bounds(policy, table.drop(columns="wind_actual"))
    assert np.diff(blind).mean() > 1.3 * np.diff(informed).mean()
    for lower in (informed[:, 0], blind[:, 0]):
        assert (table.wind_actual < lower - 1e-9).mean() < 0.06
    costs = [
        evaluate(tiny.system(), each, table[:100]).operating_cost.mean()
        for each in (policy, policy_for(None, method=method))
    ]
    assert costs[0] < costs[1]


@pytest.mark.slow
def test_parts_of_a_history_and_its_single_contexts_keep_their_earlier_errors():
    policy, history = policy_for(1), read_history(tiny.persistent(48, seed=2), tiny.system())
    whole = policy.sets(history)
    with warnings.catch_warnings(action="error"):
        alone = policy.set_for(tiny.system(), history.context(tiny.system(), 30))
    for found in (alone, policy.sets(history.take([40, 30]))[1]):
        assert found.center_mw == pytest.approx(whole[30].center_mw)
    slope = policy.weights.loc["error(wind, 2 to 1 h before)"].wind_lower_error_mw
    assert slope == pytest.approx(0.95**2, abs=0.15)


@pytest.mark.slow
def test_longer_periods_than_in_training_are_not_taken_to_have_ended():
    policy, table = policy_for(0.75, "15min"), tiny.persistent(12)
    with pytest.warns(DataWarning, match="12 of 12 periods lack the earlier actuals"):
        policy.prescribe(table)


def test_a_lead_needs_times_that_tell_the_earlier_periods():
    settings = Settings(lead_hours=80, **QUICK)
    with pytest.warns(DataWarning, match="No earlier error is used"):
        fit("quantile", tiny.system(), tiny.persistent(100), settings)
    with pytest.raises(InputError, match="lead_hours needs a history with times"):
        fit("quantile", tiny.system(), tiny.history().drop(columns="time"), Settings(lead_hours=1))
    with pytest.raises(InputError, match="lead_hours"):
        Settings(lead_hours=-1)


def chosen(table, covariates=()):
    history = History(table, ["wind"], covariates)
    return choose_error_model(
        Task("", RobustOPF(tiny.system()), history, Settings(sampler="rescaled"))
    )


@pytest.mark.slow
def test_the_shape_of_the_day_is_used_only_where_it_predicts():
    table = tiny.history(960)
    assert chosen(table).information == {"the shape of the day's forecast": False}
    smooth = table.wind_forecast.rolling(5, center=True, min_periods=1).mean()
    table["wind_actual"] = smooth + np.random.default_rng(1).normal(0, 1, 960)
    policy = fit("quantile", tiny.system(), table, Settings(**QUICK)).policy
    assert "mean(wind, 2 h around)" in policy.features.names
    day = table[48:72].drop(columns="wind_actual")
    with warnings.catch_warnings(action="error"):
        assert bounds(policy, read_contexts(day, tiny.system())) == pytest.approx(
            bounds(policy, table)[48:72]
        )
    with pytest.warns(DataWarning, match="1 of 1 periods lack the rest of their day"):
        assert np.isfinite(bounds(policy, day[5:6])).all()


def test_forecasts_that_know_the_last_actual_give_no_shape():
    """The next hour's forecast would give this hour's actual away."""
    table = tiny.history(960)
    actual = 30 + lfilter([2], [1, -0.95], np.random.default_rng(1).standard_normal(961))
    table = table.assign(wind_forecast=actual[:-1], wind_actual=actual[1:])
    assert moving_average_names(History(table, ["wind"])) == []


@pytest.mark.parametrize("effect", [0, 6])
@pytest.mark.slow
def test_a_direction_counts_as_an_angle_where_it_predicts(effect):
    rng, table = np.random.default_rng(3), tiny.history(960)
    table["direction"] = rng.uniform(0, 360, 960)
    errors = effect * np.cos(np.radians(table.direction)) + rng.normal(0, 2, 960)
    table["wind_actual"] = table.wind_forecast + errors
    history = History(table, ["wind"], ["direction"])
    policy = fit("quantile", tiny.system(), history, Settings(**QUICK)).policy
    assert policy.covariates == (("direction",) if effect else ())
    north, nearly, south = bounds(policy, table.iloc[[0] * 3].assign(direction=[1, 359, 180]))
    assert north == pytest.approx(nearly, abs=0.1)
    assert north - south == pytest.approx([2 * effect] * 2, abs=2)
