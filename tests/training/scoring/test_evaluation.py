"""Scoring with what earlier solves have left."""

import pytest

from pomodel.engine.memory import Memory
from pomodel.engine.screening import Screen
from tests import tiny
from training import History, evaluate
from training.scoring.evaluation import score_sets
from training.scoring.outcomes import RealTime


@pytest.mark.parametrize("remembered", [2, 8])
def test_a_memory_of_a_sample_with_another_length_is_replaced(remembered):
    policy, history = tiny.policy(), History(tiny.history(4), ["wind"])
    opf, memory = policy.opf(tiny.system()), Memory(sample=[Screen()] * remembered)
    (table,) = score_sets(
        opf, policy.sets(history), history, [None], RealTime(affine=True), None, memory=memory
    )
    expected = evaluate(opf, policy, history).operating_cost
    assert table.operating_cost.tolist() == pytest.approx(expected.tolist())
    assert len(memory.sample) == 4
