"""Scoring from the warm starts that earlier solves have left."""

import pytest

from sensitivity.core import WarmStarts
from tests import tiny
from training import History, evaluate
from training.policy.policy import sets_of
from training.scoring.evaluation import Scorer
from training.scoring.outcomes import RealTime


@pytest.mark.parametrize("earlier", [2, 8])
def test_the_warm_starts_of_another_sample_change_no_result(earlier):
    policy = tiny.policy()
    opf = policy.opf(tiny.system())
    scorer = Scorer(opf, RealTime(affine=True), None)
    starts = WarmStarts()
    for count in (earlier, 4):
        history = History(tiny.history(count), ["wind"])
        (table,), starts = scorer.score(sets_of(policy, history), history, [None], starts)
    expected = evaluate(opf, policy, history).operating_cost
    assert table.operating_cost.tolist() == pytest.approx(expected.tolist())
    assert len(starts.starts) >= 4
