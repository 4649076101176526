import io
import json
import os
from pathlib import Path

import pandas as pd
import pytest

from pomodel.files import write_atomically
from tests.support import REFERENCE


def point_file(point):
    Path("point.json").write_text(point if isinstance(point, str) else json.dumps(point))
    return "point.json"


@pytest.mark.parametrize("entry", REFERENCE)
def test_solve_matches_the_reference(cli, entry):
    reply = cli(
        "solve",
        entry["study"],
        "--point",
        point_file(entry["point"]),
        "--regularization",
        0,
        "--json",
    )
    assert reply.json["objective"] == pytest.approx(entry["objective"], rel=1e-6)
    keys = {
        "shortfall_penalty",
        "dispatch_mw",
        "reserve_up_mw",
        "reserve_down_mw",
        "flow_mw",
        "price",
    }
    assert keys <= set(reply.json)


@pytest.mark.slow
def test_run_prescribe_and_solve_agree(cli):
    reply = cli(
        "run", "case5", "--method", "p-all", "--method", "full", "--epochs", 2, "--out", "out"
    )
    assert reply.status == 0
    methods = json.loads(Path("out/summary.json").read_text())["methods"]
    assert f"{methods['p-all']['operating_cost']:,.0f}" in reply.out
    assert methods["p-all"]["train_samples"] == 40
    assert "train_samples" not in methods["full"]
    Path("next.csv").write_text("demand,W1_forecast,W2_forecast\n1000,100,150\n")
    table = pd.read_csv(io.StringIO(cli("prescribe", "out/policies/p-all.json", "next.csv").out))
    solved = cli("solve", "case5", "--policy", "out/policies/p-all.json", "--json").json
    assert table.W2_half_width_mw[0] == pytest.approx(solved["half_width_mw"]["W2"])
    assert table.W2_upper_mw[0] == pytest.approx(
        150 + table.W2_center_mw[0] + table.W2_half_width_mw[0]
    )


@pytest.mark.parametrize(
    ("point", "status", "cause"),
    [
        ({"half_width_mw": {"W1": -1}}, 2, "half_width_mw of W1 must not be negative"),
        ('{"center_mw": {"W2": NaN}}', 2, "center_mw of W2 must be a number"),
        ({"center_mw": [1, 2, 3]}, 2, "length 3"),
        ({"forecast_mw": {"W3": 1}}, 2, "unknown resource 'W3'"),
        ({"centre_mw": {}}, 2, "Did you mean 'center_mw'"),
        ('{"demand_mw": {"2": 1, "2": 2}}', 2, "appears twice"),
        ("[1", 2, "not valid JSON"),
        ({"demand_mw": {"2": 5000}}, 3, "by 3,220 MW"),
    ],
)
def test_a_bad_point_names_its_cause(cli, point, status, cause):
    reply = cli("solve", "case5", "--point", point_file(point))
    assert (reply.status, reply.out) == (status, "")
    assert cause in reply.err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("run case6", "Did you mean 'case5'"),
        ("run case5 --method pall", "Did you mean 'p-all'"),
        ("run rts --method p-cond", "true distribution"),
        ("run case5 --risk 2", "risk must be at most"),
        ("run case5 --seed -1", "seed must be at least 0"),
        ("solve case5 --solver nothing", "nothing"),
        ("prescribe absent.json x.csv", "no such file"),
    ],
)
def test_bad_arguments_name_their_cause(cli, arguments, cause):
    reply = cli(*arguments.split())
    assert reply.status == 2
    assert cause in reply.err
    assert not os.listdir()


def test_a_missing_extra_says_how_to_install_it(cli, monkeypatch):
    monkeypatch.setattr("pomodel.io.packages.find_spec", lambda name: None)
    reply = cli("run", "rts")
    assert reply.status == 2
    assert "pomodel[rts]" in reply.err


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    write_atomically(tmp_path / "policy.json", "old")

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="policy.json"):
        write_atomically(tmp_path / "policy.json", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
