"""A run with the user's own OPF or method gets all that a plain run gets."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

from cases import run_study
from pomodel import Budget, InputError, Prices, RobustOPF
from tests.support import add_storage, study
from training import Adam, ExceedanceCost, LinearMap, PooledErrors, Recipe, Settings, evaluate, fit

SHORT = Settings(epochs=2, batch_size=3, sampler="pooled")


@pytest.fixture(scope="module")
def case():
    whole = study("case5")
    return replace(whole, train=whole.train.take(slice(200)), test=whole.test.take(slice(12)))


@dataclass(frozen=True)
class Saturating:
    weights: np.ndarray

    def __call__(self, z):
        return LinearMap(self.weights)(np.tanh(z))

    def gradient(self, z, grad_outputs):
        return LinearMap(self.weights).gradient(np.tanh(z), grad_outputs)


@dataclass(frozen=True)
class OwnLoss(ExceedanceCost):
    pass


def saturating(opf, history, settings):
    start = fit("p-all", opf, history, replace(settings, epochs=0)).policy
    recipe = Recipe(
        loss=OwnLoss(), sampler=PooledErrors(history), optimiser=Adam(), epochs=6, batch_size=2
    )
    return replace(start, map=Saturating(start.map.weights)), recipe


@pytest.mark.slow
def test_an_own_opf_is_trained_scored_bounded_and_reported(case, tmp_path):
    def build(set_type):
        return add_storage(RobustOPF(case.system, set_type=set_type), "5", "4")

    results = run_study(case, ["full", "prescribed"], SHORT, opf=build, yardstick=2, out=tmp_path)
    policy = results.trainings["prescribed"].policy
    alone = evaluate(build(policy.shape.set_type), policy, case.test, case.test_errors())
    assert results.table.operating_cost["prescribed"] == pytest.approx(alone.operating_cost.mean())
    assert (results.table.added_cost > 0).all() and (results.yardstick.added_cost > 0).all()
    assert (results.table.gap > 0).all()
    assert "put together in Python" in (tmp_path / "report.html").read_text(encoding="utf-8")

    again = run_study(case, ["full"], SHORT, opf=build, yardstick=0, out=tmp_path, resume=True)
    assert again.table.added_cost["full"] == results.table.added_cost["full"]
    for other in (None, lambda kind: add_storage(RobustOPF(case.system, set_type=kind), "5", "3")):
        with pytest.raises(InputError, match="not the one that it began with"):
            run_study(case, ["full"], SHORT, opf=other, out=tmp_path, resume=True)


@pytest.mark.slow
def test_prescribed_takes_the_set_of_an_own_opf(case):
    results = run_study(case, ["prescribed"], SHORT, opf=RobustOPF(case.system), yardstick=0)
    assert results.trainings["prescribed"].policy.shape.set_type.__name__ == "Box"


@pytest.mark.slow
def test_an_own_method_resumes_in_mid_training(case, tmp_path, monkeypatch, cli):
    def run(out, **options):
        return run_study(case, ["full", saturating], SHORT, yardstick=0, out=out, **options)

    whole, steps, step = run(tmp_path / "whole"), [], Adam.step

    def counted(*arguments):
        steps.append(1)
        if len(steps) == 4:
            raise KeyboardInterrupt
        return step(*arguments)

    monkeypatch.setattr("cases.runs.job.CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(Adam, "step", counted)
    with pytest.raises(KeyboardInterrupt):
        run("broken")
    assert run("broken", resume=True).table.equals(whole.table)
    assert len(steps) == 7
    stored = json.loads(Path("broken/policies/saturating.json").read_text())
    assert (stored["method"], stored["map"]["kind"]) == ("saturating", "Saturating")
    assert "saturating" in Path("broken/report.html").read_text(encoding="utf-8")
    assert "written in Python" in cli("run", "case5", "--out", "broken", "--resume").err
    run_study(case, "full", yardstick=0, out="broken", overwrite=True)
    assert not list(Path("broken").rglob("saturating.json"))


@pytest.mark.slow
def test_a_finished_own_method_is_not_called_again(case, tmp_path):
    calls = []

    def method(opf, history, settings):
        calls.append(1)
        return fit("percentile", opf, history).policy

    for resume in (False, True):
        table = run_study(
            case, ["percentile", {"mine": method}], yardstick=0, out=tmp_path, resume=resume
        ).table
    assert (len(calls), table.operating_cost["mine"]) == (1, table.operating_cost["percentile"])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (lambda s: {"methods": [lambda *_: None]}, "cannot name a method"),
        (lambda s: {"methods": {"full": saturating}}, "cannot name a method"),
        (lambda s: {"methods": {"mine": lambda *_: 3}}, "must return a Policy"),
        (lambda s: {"methods": [3]}, "a name or a function"),
        (lambda s: {"opf": RobustOPF(s, set_type=Budget)}, "needs an OPF with set_type=Box"),
        (lambda s: {"opf": RobustOPF(replace(s, prices=Prices()))}, "other prices"),
        (lambda s: {"opf": RobustOPF(s), "solver": "piqp"}, "has the solver auto"),
        (lambda s: {"opf": RobustOPF(s).model}, "must be a RobustOPF"),
    ],
)
def test_what_does_not_fit_is_named(case, options, cause):
    with pytest.raises(InputError, match=cause):
        run_study(case, **options(case.system))
