"""Samplers against the distribution that made their data."""

import numpy as np
import pytest

from tests.support import study
from training import (
    BinnedErrors,
    NearestErrors,
    NormalErrors,
    RescaledErrors,
)


def test_samplers_have_the_stated_spread_and_correlation():
    case, rng = study("case5"), np.random.default_rng(0)
    true = NormalErrors(np.array([200, 300]), samples=20_000)(case.test, 0, rng)
    binned = BinnedErrors(case.train, samples=20_000)(case.test, 0, rng)
    assert true.std(axis=0) == pytest.approx(0.15 * case.test.forecast_mw[0], rel=0.02)
    assert binned.std(axis=0) == pytest.approx(true.std(axis=0), rel=0.2)
    assert [np.corrcoef(e.T)[0, 1] for e in (true, binned)] == pytest.approx([0.5, 0], abs=0.03)


@pytest.mark.parametrize("make", [RescaledErrors, NearestErrors])
def test_conditional_errors_follow_the_forecast_and_keep_their_correlation(make):
    case, rng = study("case5"), np.random.default_rng(0)
    sampler, order = make(case.train), case.test.forecast_mw[:, 1].argsort()
    for row in order[[60, -60]]:
        errors = sampler(case.test, row, rng)
        assert errors[:, 1].std() == pytest.approx(0.15 * case.test.forecast_mw[row, 1], rel=0.15)
        assert np.corrcoef(errors.T)[0, 1] == pytest.approx(0.5, abs=0.12)
