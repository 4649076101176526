"""A risk target holds with the stated confidence."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

from cases import run_study
from pomodel import RobustOPF
from tests.support import study
from training import Settings, fit
from training.methods import calibration
from training.methods.task import Task


def test_the_upper_bound_inverts_the_binomial():
    assert binom.cdf(5, 1000, calibration.upper_bound(5, 1000, 0.9)) == pytest.approx(0.1)


def test_calibration_keeps_its_confidence_where_exceedance_is_not_monotone(monkeypatch):
    """Rates that hover just over the target, with one safe dip beyond them."""
    case, rng = study("case5"), np.random.default_rng(0)
    task = Task("single", RobustOPF(case.system), case.train, Settings(risk=0.05))
    policy = fit("single", task.opf, case.train, Settings(epochs=0)).policy
    rates = dict(zip(range(20, 0, -1), [0.01, 0.02, *[0.051] * 16, 0.01, 0.3], strict=True))
    monkeypatch.setattr(calibration, "_candidates", lambda *_: list(rates))
    monkeypatch.setattr(
        calibration, "_exceedances", lambda *_: (rng.random(500) < rate for rate in rates.values())
    )
    chosen = [
        calibration.calibrate(task, policy, None, case.test).shape.inflation for _ in range(300)
    ]
    assert 0 < np.mean([rates[k] > 0.05 for k in chosen]) <= 0.1
    assert np.median(chosen) == 19


def test_clusters_of_errors_count_as_fewer_periods():
    train = study("case5").train
    assert calibration.cluster_size(train) == 1
    assert calibration.cluster_size(train.take(np.arange(1500).repeat(6))) == pytest.approx(
        6, rel=0.1
    )


@pytest.mark.learns
@pytest.mark.slow
def test_a_risk_target_holds_after_training():
    case = replace(study("case5"), test=study("case5").test.take(slice(0, None, 10)))
    settings = Settings(objective="chance", risk=0.1, epochs=20, batch_size=5, set="box")
    case = replace(case, train=case.train.take(slice(600)))
    results = run_study(case, ["prescribed"], settings, solver="piqp", yardstick=0)
    assert results.calibrations["prescribed"]["certified"]
    assert results.summary()["methods"]["prescribed"]["selection"]["trained"]
    assert 0.03 < results.table.exceedance_rate["prescribed"] <= 0.1


@pytest.mark.slow
def test_a_run_says_when_the_data_cannot_certify_its_risk_target():
    case, settings = study("case5"), Settings(objective="chance", risk=0.01, epochs=0, batch_size=2)
    short = replace(case, train=case.train.take(slice(200)), test=case.test.take(slice(10)))
    results = run_study(short, ["prescribed"], settings, solver="piqp", yardstick=0)
    assert "not certified: the data are too few" in results.warnings[-1]
