"""Samplers against the distribution that made their data."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import kurtosis

from pomodel import InputError
from tests.support import study
from training import BinnedErrors, History, NearestErrors, NormalErrors, RescaledErrors
from training.data.blocks import stratified_sample
from training.samplers.neighbours import SeparateErrors
from training.samplers.samplers import ClippedErrors, sample_errors


def test_samplers_have_the_stated_spread_and_correlation():
    case, rng = study("case5"), np.random.default_rng(0)
    true = NormalErrors(np.array([200, 300]), samples=20_000)(case.test, 0, rng)
    binned = BinnedErrors(case.train, samples=20_000)(case.test, 0, rng)
    assert true.std(axis=0) == pytest.approx(0.15 * case.test.forecast_mw[0], rel=0.02)
    assert binned.std(axis=0) == pytest.approx(true.std(axis=0), rel=0.2)
    assert [np.corrcoef(e.T)[0, 1] for e in (true, binned)] == pytest.approx([0.5, 0], abs=0.03)


@pytest.mark.parametrize("make", [RescaledErrors, NearestErrors, SeparateErrors])
def test_conditional_errors_follow_the_forecast_and_keep_their_correlation(make):
    case, rng = study("case5"), np.random.default_rng(0)
    sampler, order = make(case.train), case.test.forecast_mw[:, 1].argsort()
    for row in order[[60, -60]]:
        errors = sampler(case.test, row, rng)
        assert errors[:, 1].std() == pytest.approx(0.15 * case.test.forecast_mw[row, 1], rel=0.15)
        assert np.corrcoef(errors.T)[0, 1] == pytest.approx(0.5, abs=0.12)


def history_of(forecast, errors):
    names = [f"R{j}" for j in range(forecast.shape[1])]
    table = {"time": pd.date_range("2024-01-01", periods=len(forecast), freq="h"), "demand": 1.0}
    for name, u, error in zip(names, forecast.T, errors.T, strict=True):
        table |= {f"{name}_forecast": u, f"{name}_actual": u + error}
    return History(pd.DataFrame(table), names)


@pytest.mark.parametrize("make", [SeparateErrors, RescaledErrors])
def test_each_of_twenty_resources_follows_its_own_forecast(make):
    rng = np.random.default_rng(0)
    forecast = rng.uniform(20, 100, (4000, 20))
    history = history_of(forecast, NormalErrors(np.full(20, 1e3)).draw(forecast, rng))
    errors = make(history)(history, 0, rng)
    assert errors.std(axis=0) == pytest.approx(0.15 * forecast[0], rel=0.3)
    assert np.corrcoef(errors.T)[np.triu_indices(20, 1)].mean() == pytest.approx(0.5, abs=0.1)


def test_the_sun_has_no_error_at_night_and_its_whole_error_by_day():
    rng, hour = np.random.default_rng(0), np.arange(4800) % 24
    sun = np.maximum(np.sin((hour - 6) * np.pi / 12), 0)[:, None] * rng.uniform(80, 100, (4800, 2))
    forecast = np.hstack([sun.round(6), rng.uniform(20, 100, (4800, 8))])
    history = history_of(forecast, 0.1 * forecast * rng.standard_normal(forecast.shape))
    sampler = SeparateErrors(history)
    assert not sampler(history, 2, rng)[:, :2].any()
    assert sampler(history, 12, rng)[:, :2].std(axis=0) == pytest.approx(
        0.1 * forecast[12, :2], rel=0.2
    )


@pytest.mark.parametrize("make", [RescaledErrors, NearestErrors, SeparateErrors])
def test_the_bias_of_a_load_forecast_is_not_taken_for_spread(make):
    rng = np.random.default_rng(0)
    forecast = rng.uniform(900, 1100, (2000, 1))
    history = history_of(forecast, rng.normal(-100, 2, forecast.shape))
    errors = make(history)(history, 0, rng)
    assert (errors.mean(), errors.std()) == pytest.approx((-100, 2), abs=0.5)


def test_residuals_are_drawn_as_normal_only_if_they_are():
    rng = np.random.default_rng(0)
    forecast = rng.uniform(50, 100, (1500, 2))
    normal, heavy = (
        history_of(forecast, errors)
        for errors in (rng.normal(size=(1500, 2)), rng.laplace(size=(1500, 2)))
    )
    assert len(np.unique(RescaledErrors(normal)(normal, 0, rng), axis=0)) > len(normal)
    assert kurtosis(RescaledErrors(heavy)(heavy, 0, rng)).min() > 1.5


def test_a_thinned_history_has_every_hour_of_the_day():
    history = history_of(np.ones((24 * 199 + 1, 1)), np.zeros((24 * 199 + 1, 1)))
    assert stratified_sample(history, 200).time.hour.nunique() == 24


def test_wind_that_can_vanish_at_any_forecast_can_vanish_at_the_highest():
    rng = np.random.default_rng(0)
    forecast = rng.exponential(100, (4000, 1))
    history = history_of(forecast, -forecast * (rng.random(forecast.shape) < 0.1))
    errors = SeparateErrors(history)(history, forecast.argmax(), rng)
    assert np.median(errors[errors < 0]) == pytest.approx(-forecast.max(), rel=0.1)


@pytest.mark.parametrize("make", [RescaledErrors, NearestErrors, SeparateErrors, BinnedErrors])
def test_a_batch_has_the_errors_of_its_rows_one_by_one(make):
    case, rows = study("case5"), np.arange(70)[::-1]
    sampler, rng = make(case.train), np.random.default_rng(0)
    batch = sample_errors(sampler, case.test, rows, np.random.default_rng(0))
    np.testing.assert_allclose(batch, [sampler(case.test, row, rng) for row in rows], atol=1e-9)


def test_the_neighbours_are_the_nearest_periods_and_the_earlier_wins_a_tie():
    forecast = np.array([[50.0], [10], [30], [30], [20], [30]])
    history = history_of(forecast, np.arange(6.0)[:, None])
    sampler = NearestErrors(history, neighbours=4, smoothing=0)
    errors = sample_errors(sampler, history, [1, 0], np.random.default_rng(0))
    assert errors[..., 0].tolist() == [[1, 4, 2, 3], [0, 2, 3, 5]]


def test_a_subclass_with_a_call_of_its_own_is_asked_for_each_row_and_is_checked():
    class Fewer(NormalErrors):
        def __call__(self, history, row, rng):
            return super().__call__(history, row, rng)[:row]

    history, rng, capacity = study("case5").test, np.random.default_rng(0), np.full(2, 200)
    for sampler in (Fewer(capacity), ClippedErrors(Fewer(capacity), capacity)):
        assert [len(errors) for errors in sample_errors(sampler, history, [3, 5], rng)] == [3, 5]
        with pytest.raises(InputError, match="samples × 2 resources"):
            sample_errors(sampler, history, [0], rng)
