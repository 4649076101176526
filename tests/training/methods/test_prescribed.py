"""`prescribed` finds its own step, never returns worse than its start, and keeps the set simple."""

from dataclasses import replace

import numpy as np
import pytest

from cases import Synthetic, run_study, synthetic_study
from pomodel import Box, Budget, Prices, Requirement, Resource, RobustOPF
from pomodel.files import to_json
from tests.support import opfs_of, study
from training import Settings, evaluate, fit
from training.loop.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from training.methods import descent
from training.methods.baselines import Quantile
from training.methods.error_model import error_model_of
from training.methods.registry import checked_task
from training.methods.task import Sample, draw_sample
from training.methods.validation import Validation
from training.policy.policy_file import to_dict

QUICK = Settings(sampler="rescaled", epochs=20, batch_size=5)


@pytest.fixture(scope="module")
def case():
    case = study("case5")
    return replace(case, test=case.test.take(slice(0, None, 10)))


@pytest.mark.learns
@pytest.mark.slow
def test_prescribed_is_near_the_optimum_and_ahead_of_the_baselines(case):
    methods = ["tuned-percentile", "quantile", "prescribed"]
    results = run_study(
        case, methods, replace(QUICK, epochs=40, set="box"), solver="piqp", yardstick=25
    )
    gap = results.table.gap
    assert 0 < gap["prescribed"] < 0.01
    assert gap["prescribed"] + 0.001 < gap["quantile"] < gap["tuned-percentile"]
    assert "A trained box set cost" in repr(results) and not results.warnings
    for table in results.outcomes.values():
        costs = table.operating_cost.iloc[results.yardstick.index].to_numpy()
        assert (costs >= results.yardstick.lower_bound - 1e-6).all()


@pytest.mark.learns
@pytest.mark.parametrize("first_step", [0.002, 2.0])
@pytest.mark.slow
def test_a_step_that_is_far_off_is_mended(case, monkeypatch, first_step):
    monkeypatch.setattr(descent, "FIRST_STEP", first_step)
    opf = RobustOPF(case.system, solver="piqp")
    costs = fit("prescribed", opf, case.train, replace(QUICK, epochs=60)).scores.operating_cost
    assert costs.min() < 0.999 * costs[0] < costs.iloc[1]


@pytest.mark.learns
@pytest.mark.slow
def test_harm_in_the_last_epochs_is_undone(case, monkeypatch):
    def harm_from_now_on(run):
        if run.epochs == 16:
            monkeypatch.setattr(descent.SteadyAdam, "step", lambda *given: np.ones_like(given[2]))

    opf = RobustOPF(case.system, solver="piqp")
    run = fit("prescribed", opf, case.train, QUICK, after_epoch=harm_from_now_on)
    costs = run.scores.operating_cost
    assert costs[20] > costs[0] > costs.min() and not run.scores.kept[20]
    task = checked_task("prescribed", opf, case.train, QUICK)
    fixed = task.sample(error_model_of(task).sampler, task.history, task.effort.fixed_contexts)
    assert task.score(run.policy, *fixed)[0].operating_cost.mean() == pytest.approx(
        costs.min(), rel=1e-9
    )


@pytest.mark.learns
@pytest.mark.slow
def test_a_run_that_gains_nothing_says_so_and_keeps_the_baseline(case, monkeypatch):
    monkeypatch.setattr(descent.SteadyAdam, "step", lambda *given: np.ones_like(given[2]))
    settings = replace(QUICK, epochs=4)
    results = run_study(case, ["quantile", "prescribed"], settings, solver="piqp", yardstick=0)
    assert results.warnings == [
        "prescribed: Training gained nothing in validation, so this is the baseline quantile."
    ]
    assert results.outcomes["prescribed"].equals(results.outcomes["quantile"])


@pytest.mark.learns
@pytest.mark.parametrize(("correlation", "kind"), [(-0.3, Budget), (1, Box)])
@pytest.mark.slow
def test_the_box_is_kept_unless_errors_do_not_all_come_at_once(correlation, kind):
    """Lines see each farm's own error, and reserves their sum. No box fits a sum that cancels."""
    farms = [Resource(f"W{bus}", bus, 200, nominal_mw=70) for bus in (2, 3, 4, 5)]
    system = replace(study("case5").system, resources=farms)
    made_up = Synthetic(
        demand_range=(0.9, 1.1), correlation=correlation, relative_std=0.25, train=600
    )
    history = synthetic_study(system, made_up).train
    policy = fit(
        "prescribed", opfs_of(system), history, replace(QUICK, epochs=30, batch_size=3)
    ).policy
    assert list(policy.details["selection"]["trials"]) == ["box", "budget"]
    assert policy.shape.set_type is kind


@pytest.mark.learns
@pytest.mark.slow
def test_a_run_resumes_to_the_same_bits_from_either_set(case, tmp_path):
    opfs, settings = opfs_of(case.system), replace(QUICK, epochs=12, batch_size=1)

    def save(run):
        save_checkpoint(Checkpoint(run), tmp_path / f"{run.epochs}.json")

    whole = fit("prescribed", opfs, case.train, settings, after_epoch=save)
    for epoch in (6, 9):
        saved = load_checkpoint(tmp_path / f"{epoch}.json").training
        resumed = fit("prescribed", opfs, case.train, settings, resume=saved)
        assert to_json(to_dict(resumed.policy)) == to_json(to_dict(whole.policy))
        assert resumed.scores.equals(whole.scores)


@pytest.mark.slow
def test_real_errors_veto_a_policy_that_only_a_wrong_error_model_favours(case):
    task = checked_task("quantile", RobustOPF(case.system, solver="piqp"), case.train, QUICK)
    sound = Quantile().tune(task).policy
    narrow, held = sound.with_weights(sound.map.weights / 5), case.train.take(slice(60))
    too_calm = Sample(held, np.zeros((60, 1, 2)))
    trial = Validation(task, too_calm).trial(narrow, sound)
    assert trial.saving > 0.01 and trial.real_saving < -0.1 and not trial.kept
    calm_weeks = case.train.take(np.abs(case.train.errors_mw).max(axis=1) < 2)
    sample = draw_sample(error_model_of(task).sampler, calm_weeks, len(calm_weeks))
    trial = Validation(task, sample).trial(sound, narrow)
    assert trial.saving > 0.1 and trial.real_saving < -0.01 and trial.kept


@pytest.mark.slow
def test_the_start_is_the_reserve_rule_where_that_is_the_best_baseline():
    """Four farms whose errors largely cancel, on a grid whose lines have no limit."""
    system = study("case5").system
    network = replace(system.network, lines=system.network.lines.assign(limit_mw=np.inf))
    farms = [Resource(f"W{k}", 3, 200, nominal_mw=50) for k in range(4)]
    system = replace(system, network=network, resources=farms, prices=Prices(exceedance=2000))
    case = synthetic_study(system, Synthetic(forecast_range=(0, 2), correlation=-0.3, test=2))
    opfs, settings = opfs_of(system, "redispatch"), replace(QUICK, epochs=0)
    policy = fit("prescribed", opfs, case.train, settings).policy
    assert policy.details["selection"]["baseline"] == "reserve-rule"
    assert type(policy.sets(case.test)[0]) is Requirement


@pytest.mark.parametrize("name", ["budget", "transformed"])
@pytest.mark.slow
def test_an_opf_for_a_richer_set_starts_from_the_same_baseline(case, name):
    opfs, costs = opfs_of(case.system), []
    for kind in ("box", name):
        policy = fit("prescribed", opfs, case.train, replace(QUICK, epochs=0, set=kind)).policy
        costs.append(evaluate(opfs(policy.shape.set_type), policy, case.test).operating_cost)
    assert policy.shape.set_type is not Box
    assert costs[1].tolist() == pytest.approx(costs[0].tolist(), rel=1e-6)
