"""What a release wrote opens whole in every later one. The samples are never edited."""

import io
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from cases import load_results, load_study, read_contexts, run_study
from pomodel import RobustOPF
from tests.support import DATA
from training import Settings, load_policy
from training.loop.checkpoint import load_checkpoint
from training.loop.trainer import progress_of

pytestmark = pytest.mark.usefixtures("no_plots")

V1, V2, V3, V4, V5, V6, V7, V8 = (DATA / "formats" / f"v{version}" for version in range(1, 9))
V11 = DATA / "formats/v11"
V12 = DATA / "formats/v12"


@pytest.mark.parametrize("name", ["paper", "box", "budget", "mlp-transformed"])
def test_version_1_policies_prescribe_as_they_did(name):
    expected = pd.read_csv(V1 / "prescriptions.csv", index_col="policy").loc[name]
    table = load_policy(V1 / f"policy-{name}.json").prescribe(pd.read_csv(V1 / "contexts.csv"))
    assert load_policy(V1 / f"policy-{name}.json").recourse == "affine"
    assert table[expected.columns].to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-10)


@pytest.mark.filterwarnings("error")
def test_a_version_1_policy_counts_the_hour_as_it_did():
    policy = load_policy(V1 / "policy-hour.json")
    for time, *expected in pd.read_csv(V1 / "prescriptions-hour.csv").to_numpy():
        frame = pd.DataFrame({"time": [time], "demand": 600, "wind_forecast": 50})
        for contexts in (frame, read_contexts(frame, policy.resources)):
            assert policy.prescribe(contexts).iloc[0].tolist()[1:] == pytest.approx(expected)


def test_a_version_1_study_loads():
    study = load_study(V1 / "study.toml")
    assert study.system.reserve_prices["G1"] == 20
    assert (len(study.train), study.truth.relative_std, study.system.prices.exceedance_line) == (
        100,
        0.1,
        5000,
    )


def test_a_version_1_run_resumes(cli):
    shutil.copytree(V1 / "run", "old")
    assert cli("run", V1 / "study.toml", "--out", "old", "--resume").status == 0
    methods = json.loads(Path("old/summary.json").read_text())["methods"]
    saved = json.loads((V1 / "run/checkpoints/p-all.json").read_text())["content"]
    assert (list(methods), methods["p-all"]["train_samples"]) == (["full", "p-all"], 8)
    losses = pd.read_csv("old/training.csv").loss
    assert losses[:2].tolist() == pytest.approx([record["loss"] for record in saved["records"]])


def test_a_version_1_run_ends_with_every_key_and_figure_of_its_summary(cli):
    shutil.copytree(V1 / "run", "old")
    assert cli("run", V1 / "study.toml", "--out", "old", "--resume", "--yardstick", 2).status == 0
    old, new = (
        pd.json_normalize(json.loads(path.read_text())).iloc[0]
        for path in (V1 / "summary.json", Path("old/summary.json"))
    )
    assert set(old.index) - {"versions.ipyopt"} <= set(new.index)  # That one is optional.
    costs = [key for key in old.index if key.endswith(("_cost", "_rate", "_bound"))]
    assert new[costs].tolist() == pytest.approx(old[costs].tolist(), rel=2e-4)


@pytest.mark.parametrize("name", ["prescribed", "reserve-rule"])
def test_version_2_policies_keep_their_recourse_and_prescribe_as_they_did(name):
    expected = pd.read_csv(V2 / f"prescriptions-{name}.csv")
    policy = load_policy(V2 / f"policy-{name}.json")
    assert policy.recourse == "redispatch"
    pd.testing.assert_frame_equal(policy.prescribe(pd.read_csv(V1 / "contexts.csv")), expected)


@pytest.mark.slow
def test_a_version_2_run_resumes_in_the_middle_of_a_fold(cli):
    shutil.copytree(V2 / "run", "old")
    assert cli("run", V2 / "study.toml", "--out", "old", "--resume").status == 0
    summary = json.loads(Path("old/summary.json").read_text())
    assert (summary["settings"]["recourse"], summary["folds"]) == ("redispatch", 2)
    saved, finished = (
        json.loads((folder / "fold-0/checkpoints/p-all.json").read_text())["content"]
        for folder in (V2 / "run", Path("old"))
    )
    assert (len(saved["records"]), len(finished["records"])) == (2, 4)
    assert finished["records"][:2] == saved["records"]


@pytest.mark.learns
@pytest.mark.slow
def test_a_version_1_run_of_prescribed_goes_on_with_its_own_set(cli):
    shutil.copytree(V1 / "run-prescribed", "old")
    assert cli("run", "case5", "--out", "old", "--resume").status == 0
    saved, finished = (
        json.loads((folder / "checkpoints/prescribed.json").read_text())["content"]
        for folder in (V1 / "run-prescribed", Path("old"))
    )
    assert (len(finished["records"]), finished["records"][:5]) == (10, saved["records"])
    assert set(pd.read_csv("old/scores.csv").set) == {"Budget"}
    scores = pd.read_csv("old/scores.csv", index_col="epoch").operating_cost
    assert scores.index[0] == 5 and scores.min() < scores[5]


def test_a_version_3_policy_reads_its_publishers_file(cli):
    reply = cli("prescribe", V3 / "policy.json", V3 / "tomorrow.csv")
    expected = pd.read_csv(V3 / "prescriptions.csv")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(reply.out)), expected)


def test_a_version_3_run_resumes(cli):
    shutil.copytree(V3 / "run", "old")
    assert cli("run", V3 / "study.toml", "--out", "old", "--resume").status == 0
    policies = (Path("old/policies/quantile.json"), V3 / "policy.json")
    new, old = (json.loads(path.read_text()) for path in policies)
    assert all(new[key] == old[key] for key in ("features", "map"))
    assert new["details"]["sources"] == old["details"]["sources"]


@pytest.mark.slow
def test_a_version_4_checkpoint_goes_on_from_its_weights(cli):
    saved = load_checkpoint(V4 / "run/checkpoints/prescribed.json").training
    shutil.copytree(V4 / "run", "old")
    assert cli("run", V4 / "study.toml", "--out", "old", "--resume").status == 0
    finished = load_checkpoint("old/checkpoints/prescribed.json").training
    assert finished.epochs == 6
    assert finished.curve[:4].equals(saved.curve)


def test_a_version_4_policy_keeps_what_it_replaces_and_what_it_was_trained_on(cli):
    policy = load_policy(V5 / "run/policies/percentile.json")
    assert policy.resources[0].replaces == "G1"
    assert policy.details["trained_on"]["demand"] == ["demand_2", "demand_3"]
    reply = cli("prescribe", V5 / "run/policies/percentile.json", V5 / "tomorrow.csv")
    expected = pd.read_csv(V5 / "prescriptions.csv")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(reply.out)), expected)


def test_a_version_3_record_of_a_version_4_study_resumes(cli):
    shutil.copytree(V5 / "run", "old")
    assert cli("run", V5 / "study.toml", "--out", "old", "--resume").status == 0
    assert json.loads(Path("old/summary.json").read_text())["outages"] == ["L1"]


@pytest.mark.parametrize(("name", "role"), [("study.toml", "study"), ("actuals.csv", "history")])
def test_an_edit_that_may_have_moved_the_test_periods_is_refused(cli, name, role):
    shutil.copytree(V3, "old")
    Path("old", name).write_bytes((V3 / name).read_bytes() + b"\n")
    reply = cli("run", "old/study.toml", "--out", "old/run", "--resume")
    assert (reply.status, f"the {role} file has changed" in reply.err) == (2, True)


def test_a_version_5_policy_and_study_keep_their_demand_their_zones_and_the_grids_state(cli):
    reply = cli("prescribe", V6 / "policy.json", V6 / "tomorrow.csv", "--study", V6 / "study.toml")
    expected = pd.read_csv(V6 / "prescriptions.csv")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(reply.out)), expected)
    assert load_policy(V6 / "policy.json").resources[1].buses == ("3",)
    assert load_study(V6 / "study.toml").system.zones == {"east": [3]}


def test_a_version_6_policy_keeps_its_lead_its_ensemble_and_its_fallback(cli):
    reply = cli("prescribe", V7 / "run/policies/deployment.json", V7 / "tomorrow.csv")
    expected = pd.read_csv(V7 / "prescriptions.csv")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(reply.out)), expected)


def test_a_version_4_record_of_a_version_6_study_opens_and_resumes_with_its_rule(cli):
    shutil.copytree(V7 / "run", "old")
    before = load_results("old").table.operating_cost
    assert cli("run", V7 / "study.toml", "--out", "old", "--resume").status == 0
    assert load_results("old").table.operating_cost.to_dict() == pytest.approx(before.to_dict())
    assert list(before.index) == ["deployment", "today"]


@pytest.mark.slow
def test_a_version_7_study_keeps_its_horizon_and_its_version_5_record_resumes(cli):
    system = load_study(V8 / "study.toml").system
    assert (system.horizon, system.quick_start, system.reserve_minutes) == (4, ("G2",), 30)
    assert system.network.units.start_cost["G2"] == 100
    assert system.network.storage.capacity_mwh["battery"] == 40
    shutil.copytree(V8 / "run", "old")
    before = load_results("old")
    assert before.planning["generator_outages"] == ["G2"]
    assert cli("run", V8 / "study.toml", "--out", "old", "--resume").status == 0
    costs = load_results("old").table.operating_cost.to_dict()
    assert costs == pytest.approx(before.table.operating_cost.to_dict())
    reply = cli("prescribe", "old/policies/quantile.json", V8 / "tomorrow.csv")
    expected = pd.read_csv(V8 / "prescriptions.csv")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(reply.out)), expected)


@pytest.mark.slow
def test_a_version_8_study_keeps_its_ac_and_its_version_6_record_resumes(cli):
    folder = DATA / "formats/v10"
    system = load_study(folder / "study.toml").system
    assert (system.ac, system.prices.exceedance_voltage) == (True, 500)
    shutil.copytree(folder / "run", "old")
    before = load_results("old").table.operating_cost.to_dict()
    assert cli("run", folder / "study.toml", "--out", "old", "--resume").status == 0
    assert load_results("old").table.operating_cost.to_dict() == pytest.approx(before)
    for name, has_voltages in (("planned-on-dc", False), ("prescribed", True)):
        model = load_policy(f"old/policies/{name}.json").opf(system).model
        assert hasattr(model, "voltage") == has_voltages


@pytest.mark.parametrize("name", ["gaussian", "prescribed"])
def test_policies_of_ellipsoids_prescribe_as_they_did(name):
    folder = DATA / "formats/v9"
    policy, contexts = load_policy(folder / f"policy-{name}.json"), folder / "contexts.csv"
    expected = pd.read_csv(folder / f"prescriptions-{name}.csv")
    table = policy.prescribe(pd.read_csv(contexts))
    assert table[expected.columns].to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-10)


def test_a_version_7_policy_and_a_version_2_summary_open_with_their_study(cli):
    results = load_results(V11 / "run")
    assert results.study.system.horizon == 24
    assert results.trainings["percentile"].policy.details["trained_on"]["period_seconds"] == 3600
    reply = cli("prescribe", V11 / "run/policies/percentile.json", V11 / "tomorrow.csv")
    expected = pd.read_csv(V11 / "prescriptions.csv")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(reply.out)), expected)


@pytest.mark.slow
def test_a_version_7_record_of_a_version_9_study_resumes_from_its_version_5_checkpoint(cli):
    saved = load_checkpoint(V11 / "unfinished/checkpoints/prescribed.json").training
    shutil.copytree(V11 / "unfinished", "old")
    assert cli("run", V11 / "study.toml", "--out", "old", "--resume", "--workers", 1).status == 0
    finished = load_checkpoint("old/checkpoints/prescribed.json").training
    assert (saved.epochs, finished.epochs) == (2, 4)
    assert finished.curve[:2].equals(saved.curve)


def test_a_version_8_record_resumes_from_its_version_6_checkpoint_with_its_warm_starts(cli):
    saved = load_checkpoint(V12 / "unfinished/checkpoints/p-all.json").training
    assert all(start.x.any() for start in progress_of(saved).batch_starts.starts)
    assert len(progress_of(saved).batch_starts.starts) == 4
    shutil.copytree(V12 / "unfinished", "old")
    assert cli("run", V12 / "study.toml", "--out", "old", "--resume", "--workers", 1).status == 0
    finished = load_checkpoint("old/checkpoints/p-all.json").training
    assert (saved.epochs, finished.epochs) == (2, 4)
    assert finished.curve[:2].equals(saved.curve)


def test_a_version_7_record_of_a_users_opf_resumes_and_is_tested_on_todays(tmp_path):
    """Its digest of that OPF cannot be compared with today's."""
    case = load_study(V12 / "study.toml")
    settings = Settings(epochs=4, batch_size=2, sampler="pooled", set="box")
    stored = pd.read_csv(V12 / "own/contexts.csv").operating_cost.mean()
    costs = []
    for price in (12, 13):
        out = shutil.copytree(V12 / "own", tmp_path / str(price))
        opf = RobustOPF(case.system)
        opf.model.energy_price["G1"] = price
        results = run_study(case, ["percentile"], settings, opf=opf, out=out, resume=True)
        costs.append(results.outcomes["percentile"].operating_cost.mean())
    assert costs[0] == pytest.approx(stored)
    assert costs[1] > stored + 1


def test_an_older_run_keeps_its_finished_policy_but_not_its_test_results():
    """Those may rest on another model, so they could not be compared with today's."""
    stored = json.loads((V7 / "run/checkpoints/today.json").read_text())["content"]
    assert stored["outcomes"] is not None
    checkpoint = load_checkpoint(V7 / "run/checkpoints/today.json")
    assert checkpoint.fitted and checkpoint.outcomes is None
    assert checkpoint.training.policy.map.weights.tolist() == stored["policy"]["map"]["weights"]
