import base64
import re
import shlex
from dataclasses import replace
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from cases import Synthetic, load_results, plots, run_study, synthetic_study
from cases.report.words import verdict
from pomodel import Box, Budget, Resource
from tests.support import study
from training import Settings

NAME = "<script>$x_{1$ & _co"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    system = replace(
        study("case5").system, resources=[Resource(NAME, 3, 200), Resource("W2", 5, 300)]
    )
    case, folder = (
        synthetic_study(system, Synthetic(train=300, test=40), name="<i>"),
        tmp_path_factory.mktemp("run"),
    )
    results = run_study(
        case, ["percentile", "p-all", "p-cond"], Settings(epochs=3), out=folder, yardstick=2
    )
    return results, (folder / "report.html").read_text(encoding="utf-8"), folder


def test_a_loaded_yardstick_is_indexed_by_its_test_contexts(run):
    results, _, folder = run
    assert list(load_results(folder).yardstick.index) == list(results.yardstick.index) == [0, 39]


def test_the_report_opens_with_the_winner_and_its_margin(run):
    results, page, _ = run
    cost = results.table.operating_cost
    first, lead, second = re.findall(r"<p>(.*?)</p>", page)[:3]
    assert first.startswith(f"p-all costs {cost['p-all']:,.0f} $/h")
    assert lead == "It wins."
    assert second.startswith(f"percentile costs {cost['percentile'] - cost['p-all']:,.0f} $/h")
    assert "beyond the noise" in second


def test_a_tie_is_called_one(run):
    results = run[0]
    tied = replace(results, outcomes=dict.fromkeys(results.outcomes, results.outcomes["p-all"]))
    assert verdict(tied)[1].startswith("No method wins")
    assert "too close to call" in verdict(tied)[2]


def test_the_report_is_offline_and_names_stay_text(run):
    page = run[1]
    assert not re.findall(r"<script|<i>|https?://|<link", page)
    assert NAME in unescape(page)
    pictures = [base64.b64decode(each).decode() for each in re.findall(r'base64,([^"]+)', page)]
    assert len(pictures) == 9
    assert f"error of {NAME} (MW)" in unescape("".join(pictures))


@pytest.mark.slow
def test_the_command_in_the_report_repeats_the_run(cli):
    cli(
        "run",
        "case5",
        "--method",
        "single",
        "--epochs",
        2,
        "--seed",
        3,
        "--yardstick",
        0,
        "--out",
        "first",
    )
    command = re.search(r"<pre>(.*?)</pre>", Path("first/report.html").read_text(encoding="utf-8"))[
        1
    ]
    assert cli(*shlex.split(unescape(command))[1:], "--out", "again").status == 0
    assert Path("again/methods.csv").read_text() == Path("first/methods.csv").read_text()


def test_sets_are_drawn_with_their_true_area():
    sets = {"box": Box([1, 2], [10, 20]), "diamond": Budget([0, 0], [10, 10], [0, 0], 1, 1)}
    ax = plots.sets_over_errors(sets, study("case5").train, ax=Figure().subplots())
    outlines = [line.get_xydata().T for line in ax.lines if len(line.get_xdata())]
    areas = [abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 for x, y in outlines]
    assert areas == pytest.approx([800, 300])  # One may rise while the other falls.


def test_cost_parts_add_up_and_weights_are_the_policys(run):
    results = run[0]
    bars = plots.cost_parts(results, Figure().subplots()).containers[-1]
    assert [bar.get_x() + bar.get_width() for bar in bars] == pytest.approx(
        results.table.operating_cost.tolist()
    )
    policy = results.trainings["p-all"].policy
    image = plots.map_weights(policy, Figure().subplots()).images[0].get_array()
    assert np.array_equal(image, policy.weights.iloc[1:, :-1].T)
