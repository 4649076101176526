"""Nothing is lost to an interruption, and nothing is overwritten unasked."""

import os
import random
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support import DATA, ROOT

pytestmark = pytest.mark.usefixtures("no_plots")

RUN = [
    "run",
    "short.toml",
    "--method",
    "p-all",
    "--epochs",
    "8",
    "--batch-size",
    "3",
    "--yardstick",
    "2",
]


@pytest.fixture(autouse=True)
def short_study(cli):
    """The 5-bus study with fewer contexts."""
    text = (ROOT / "cases/bundled/case5.toml").read_text()
    text = text.replace("train = 1500", "train = 300").replace("test = 500", "test = 30")
    network = (ROOT / "cases/bundled/case5.m").as_posix()
    Path("short.toml").write_text(text.replace("case5.m", network))


def outputs(folder):
    files = [*Path(folder).glob("policies/*.json"), *Path(folder).glob("*.csv")]
    assert len(files) > 3
    return {path.name: path.read_bytes() for path in files}


@pytest.mark.parametrize(
    ("fault", "status", "writes", "options"),
    [
        (KeyboardInterrupt(), 130, 5, ["--objective", "chance"]),
        (OSError(28, "No space left on device"), 2, 4, ["--preset", "paper"]),
        (OSError(28, "No space left on device"), 2, 13, []),
        (KeyboardInterrupt(), 130, 19, ["--method", "prescribed", "--solver", "piqp"]),
    ],
)
@pytest.mark.slow
def test_resuming_after_a_fault_gives_the_same_files(
    cli, disk_that_fails, fault, status, writes, options
):
    assert cli(*RUN, *options, "--out", "whole").status == 0
    with disk_that_fails(writes, fault):
        reply = cli(*RUN, *options, "--out", "broken")
    assert reply.status == status
    assert "--resume" in reply.err
    assert cli("run", "short.toml", "--out", "broken", "--resume").status == 0
    assert outputs("broken") == outputs("whole")


@pytest.mark.slow
def test_workers_that_pin_generators_resume_to_the_same_files(cli, disk_that_fails):
    study = DATA / "formats/v4/study.toml"
    run = ["run", study, "--epochs", 12, "--batch-size", 2, "--sampler", "pooled", "--set", "box"]
    run += ["--method", "prescribed", "--method", "p-all", "--yardstick", 0, "--solver", "highs"]
    assert cli(*run, "--workers", 1, "--out", "whole").status == 0
    with disk_that_fails(24, KeyboardInterrupt):
        assert cli(*run, "--workers", 2, "--out", "broken").status == 130
    assert not Path("broken/policies/prescribed.json").exists()
    assert cli("run", study, "--out", "broken", "--resume", "--workers", 1).status == 0
    assert outputs("broken") == outputs("whole")


@pytest.mark.slow
def test_a_run_killed_at_a_random_moment_resumes_to_the_same_policy(cli):
    run = ["run", "short.toml", "--method", "p-all", "--epochs", "80", "--yardstick", "0"]
    command = [sys.executable, "-m", "cases", *run, "--out", "killed"]
    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(ROOT)}) as process:
        while process.poll() is None and not Path("killed/checkpoints/p-all.json").exists():
            time.sleep(0.02)
        time.sleep(random.Random(0).uniform(0, 1.5))
        process.kill()
    assert process.returncode != 0
    assert (
        cli(*run, "--out", "killed", "--resume").status == cli(*run, "--out", "whole").status == 0
    )
    assert outputs("killed") == outputs("whole")


@pytest.mark.slow
def test_earlier_results_are_kept_unless_asked(cli):
    full = ["run", "short.toml", "--method", "full", "--out", "out"]
    cli(*RUN, "--out", "out")
    Path("out/notes.txt").write_text("mine")
    before = outputs("out")
    assert "holds earlier results" in cli(*full).err
    assert "seed was 0, not 1" in cli(*full, "--resume", "--seed", 1).err
    assert "have changed" in cli("run", "case5-b", "--out", "out", "--resume").err
    checkpoint = Path("out/checkpoints/p-all.json")
    checkpoint.write_text(checkpoint.read_text().replace('"samples": 24', '"samples": 25'))
    assert "checksum" in cli(*RUN, "--out", "out", "--resume").err
    assert outputs("out") == before
    assert cli(*full, "--overwrite").status == 0
    assert os.listdir("out/policies") == ["full.json"]
    assert Path("out/notes.txt").read_text() == "mine"
