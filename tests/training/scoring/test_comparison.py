"""Standard errors and intervals against theory."""

import numpy as np
import pandas as pd
import pytest

from training import (
    compare,
)
from training.scoring.evaluation import FIGURES


def test_standard_errors_match_theory_and_respect_blocks():
    values = np.repeat(np.random.default_rng(0).normal(0, 1, 100), 4)
    table = pd.DataFrame(dict.fromkeys(FIGURES, values)).assign(status="solved")
    shifted = table.assign(operating_cost=values + 1)
    alone = compare({"a": table, "b": shifted})
    assert alone.operating_cost_se["a"] == pytest.approx(values.std() / 20, rel=0.06)
    assert alone.loc["b", ["over_best_low", "over_best_high"]].tolist() == pytest.approx([1, 1])
    blocked = compare({"a": table}, np.arange(400) // 4)
    assert blocked.operating_cost_se["a"] == pytest.approx(values.std() / 10, rel=0.06)
