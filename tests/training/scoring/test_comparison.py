"""Standard errors and intervals against theory."""

import numpy as np
import pandas as pd
import pytest

from tests.oracles.intervals import SKEWED, coverage
from training import (
    compare,
)
from training.scoring.comparison import gaps, interval
from training.scoring.outcomes import FIGURES


def test_standard_errors_match_theory_and_respect_blocks():
    values = np.repeat(np.random.default_rng(0).normal(0, 1, 100), 4)
    table = pd.DataFrame(dict.fromkeys(FIGURES, values)).assign(status="solved")
    shifted = table.assign(operating_cost=values + 1)
    alone = compare({"a": table, "b": shifted})
    assert alone.operating_cost_se["a"] == pytest.approx(values.std() / 20, rel=0.06)
    assert alone.loc["b", ["over_best_low", "over_best_high"]].tolist() == pytest.approx([1, 1])
    blocked = compare({"a": table}, np.arange(400) // 4)
    assert blocked.operating_cost_se["a"] == pytest.approx(values.std() / 10, rel=0.06)


@pytest.mark.parametrize("name", SKEWED)
def test_intervals_cover_skewed_weekly_costs(name):
    assert 0.93 <= coverage(name, weeks=13, trials=2000) <= 0.985


def test_an_interval_is_students_for_symmetric_groups_and_absent_for_one():
    values = np.array([-3.0, -1, 0, 1, 3]).repeat(2) + 10
    reach = 2.776445 * np.sqrt(5 / 5)
    assert interval(values, np.ones(10), np.arange(10) // 2) == pytest.approx(
        (10, 10 - reach, 10 + reach)
    )
    assert np.isnan(interval(values, np.ones(10), np.zeros(10))[1:]).all()


def test_a_gap_is_never_below_minus_one():
    yardstick = pd.Series([10.0] * 7 + [300.0])
    table = pd.DataFrame({"operating_cost": [11.0] * 8, "status": "solved"})
    found = gaps({"a": table}, yardstick, None).loc["a"]
    assert (found.gap, found.gap_low) == pytest.approx((88 / 370 - 1, -1))
