"""The sizes of a task's batches, and of the samples that follow them."""

from dataclasses import replace

import pytest

from pomodel import RobustOPF
from tests import tiny
from training import History, Settings
from training.methods.baselines import TunedPercentile
from training.methods.task import Task


@pytest.mark.parametrize(
    ("horizon", "settings", "batch", "sample"),
    [
        (1, Settings(), 20, 200),
        (1, Settings(recourse="redispatch"), 10, 100),
        (1, Settings(recourse="redispatch", preset="paper"), 20, 200),
        (1, Settings(preset="paper", batch_size=3), 3, 30),
        (1, Settings(batch_size=40), 40, 200),
        (2, Settings(), 10, 100),
        (12, Settings(), 8, 80),
        (48, Settings(), 4, 40),
    ],
)
def test_the_batch_follows_the_settings_and_the_horizon(horizon, settings, batch, sample):
    opf = RobustOPF(replace(tiny.system(), horizon=horizon), recourse=settings.recourse or "affine")
    task = Task("single", opf, History(tiny.history(), ["wind"]), settings)
    assert (task.effort.batch_size, task.effort.fixed_contexts) == (batch, sample)


def test_a_large_grid_takes_the_small_batch_and_tunes_on_fewer_contexts(monkeypatch):
    monkeypatch.setattr("training.methods.effort.LARGE", 0)
    monkeypatch.setattr("training.methods.effort.FIXED_CONTEXTS", 20)
    history, settings = History(tiny.history(), ["wind"]), Settings(sampler="pooled")
    task = Task("quantile", RobustOPF(tiny.system()), history, settings)
    assert task.effort.batch_size == 10
    assert len(TunedPercentile().tune(task).outcomes) == 10


@pytest.mark.slow
def test_the_small_batch_tunes_a_baseline_on_as_many_contexts_as_the_usual_one():
    opf, history = RobustOPF(tiny.system()), History(tiny.history(), ["wind"])

    def outcomes(batch_size):
        task = Task("quantile", opf, history, Settings(batch_size=batch_size, sampler="pooled"))
        return TunedPercentile().tune(task).outcomes

    small, usual, tiniest = map(outcomes, (10, None, 2))
    assert small.equals(usual)
    assert len(tiniest) < len(usual)
