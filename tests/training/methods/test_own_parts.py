"""`prescribed` with a map and an error model of the user's."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pytest
from pytest import approx

from cases import history_study, run_study
from pomodel import InputError
from tests import tiny
from tests.oracles.differences import verdict
from tests.support import study
from training import LinearMap, Settings, fit, load_policy, save_policy
from training.policy.own_maps import as_map

pytestmark = pytest.mark.usefixtures("no_plots")


@dataclass(frozen=True, eq=False)
class Squashed:
    weights: np.ndarray

    def __call__(self, z):
        return LinearMap(self.weights)(np.tanh(z))

    def gradient(self, z, grad_outputs):
        return LinearMap(self.weights).gradient(np.tanh(z), grad_outputs)


def squashed(features, outputs):
    return Squashed(np.zeros((1 + features, outputs)))


def uniform(past, features):
    widest = np.abs(past.errors_mw).max(axis=0)
    return lambda history, row, rng: rng.uniform(-widest, widest, (100, len(widest)))


SETTINGS = Settings(map=squashed, sampler=uniform, epochs=4, batch_size=2)


@pytest.fixture
def always_kept(monkeypatch):
    monkeypatch.setattr("training.methods.validation.MIN_SAVING", -1)
    monkeypatch.setattr("training.methods.validation.MAX_REAL_LOSS", 10)


@pytest.mark.slow
def test_a_run_trains_them_resumes_and_says_how_to_load_the_policy(
    always_kept, cli, disk_that_fails
):
    case, path = history_study(tiny.system(), tiny.history()), "out/policies/prescribed.json"
    whole = run_study(case, "prescribed", SETTINGS).trainings["prescribed"].policy
    assert (type(whole.map), whole.details["sampler"]) == (Squashed, "uniform")
    bounds = whole.prescribe(tiny.history(3))
    assert bounds.wind_half_width_mw.to_numpy() == approx(12, rel=0.15)  # All of ±12 is covered.
    with disk_that_fails(3, KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        run_study(case, "prescribed", SETTINGS, out="out")
    with pytest.raises(InputError, match="map was squashed, not None"):
        run_study(case, "prescribed", replace(SETTINGS, map=None), out="out", resume=True)
    run_study(case, "prescribed", SETTINGS, out="out", resume=True)
    for policy in (load_policy(path, [Squashed]), load_policy(path, map=squashed)):
        assert policy.prescribe(tiny.history(3)).equals(bounds)
    reply = cli("prescribe", path, "next.csv")
    assert "kinds=[Squashed]" in reply.err and "damaged" not in reply.err
    assert "written in Python" in cli("run", "case5", "--out", "out", "--resume").err
    with pytest.raises(InputError, match="the one given is a LinearMap"):
        load_policy(path, map=lambda features, outputs: LinearMap(np.ones((1 + features, outputs))))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"map": lambda features, outputs: squashed(features, 1)}, r"gave the shape \(2, 1\)"),
        ({"sampler": lambda *_: lambda *_: np.zeros(5)}, "finite errors as samples × 1"),
        ({"sampler": lambda *_: lambda _, row, rng: np.zeros((1 + row, 1))}, "the same number"),
    ],
)
def test_parts_that_do_not_fit_are_named(change, cause):
    with pytest.raises(InputError, match=cause):
        fit("prescribed", tiny.system(), tiny.history(), replace(SETTINGS, **change))


@pytest.mark.slow
def test_a_torch_module_is_trained_with_each_kind_of_set_and_loads_again(always_kept, tmp_path):
    nn = pytest.importorskip("torch").nn

    def network(features, outputs):
        first = nn.Linear(features, 4).requires_grad_(False)  # Its random numbers must be saved.
        return nn.Sequential(first, nn.Tanh(), nn.Dropout(), nn.Linear(4, outputs))

    map_, z = as_map(network(3, 2)), np.random.default_rng(0).normal(size=(5, 3))
    gradient = map_.gradient(z, 2 * map_(z))
    value = lambda w: (replace(map_, weights=w)(z) ** 2).sum()  # noqa: E731
    assert verdict(gradient, value, map_.weights, 1e-6) == "match"

    case, path = study("case5"), tmp_path / "policy.json"
    run = fit(
        "prescribed", case.system, case.train.take(range(200)), replace(SETTINGS, map=network)
    )
    assert set(run.scores.set) == {"Box", "TransformedBox"}
    save_policy(run.policy, path)
    assert json.loads(path.read_text())["map"]["kind"] == "ModuleMap"
    assert (
        load_policy(path, map=network).prescribe(case.test).equals(run.policy.prescribe(case.test))
    )
    with pytest.raises(InputError, match=r"torch module. Load it in Python with load_policy"):
        load_policy(path)
