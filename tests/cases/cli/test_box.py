"""A box on the command line, and the point that `explain` starts at."""

import json
from pathlib import Path

import pytest

from pomodel import Box, RobustOPF
from tests.support import study


@pytest.mark.parametrize(
    ("options", "center", "half_width"),
    [
        (["--half-width", "10,15"], [0, 0], [10, 15]),
        (["--half-width", "12"], [0, 0], [12, 12]),
        (["--half-width", "W2=15, W1=10", "--center=-2,3"], [-2, 3], [10, 15]),
        (["--half-width", "W2=15", "--center", "W2=1.5"], [0, 1.5], [0, 15]),
    ],
)
def test_the_box_is_the_one_that_was_typed(cli, options, center, half_width):
    expected = RobustOPF(study("case5").system).solve(None, Box(center, half_width))
    reply = cli("solve", "case5", *options, "--json").json
    assert list(reply["center_mw"].values()) == center
    assert reply["objective"] == pytest.approx(expected.objective)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["case5", "--half-width", "1,2,3"], "half_width_mw"),
        (["case5", "--half-width", "W9=1"], "W9"),
        (["case5", "--half-width", "-1"], "must not be negative"),
        (["case5", "--half-width", "nan"], "half_width_mw"),
        (["case5", "--half-width", "5", "--point", "p.json"], "Give only one"),
        (["case5", "--center", "5", "--snapshots", "all"], "takes no box"),
        (["pglib:case5_pjm", "--half-width", "5"], "no uncertain resource"),
    ],
)
def test_a_box_that_cannot_be_used_is_refused(cli, options, cause):
    Path("p.json").write_text(json.dumps({"half_width_mw": [1, 1]}))
    reply = cli("explain", *options)
    assert (reply.status, cause in reply.err) == (2, True)


@pytest.mark.parametrize("text", ["ten", "W1=1,2", "W1=1,W1=2", ""])
def test_a_box_that_cannot_be_read_is_refused(cli, text):
    reply = cli("solve", "case5", "--half-width", text)
    assert (reply.status, repr(text) in reply.err) == (2, True)


def test_explain_starts_from_a_tenth_of_each_forecast_and_says_so(cli):
    text = cli("explain", "case5").out
    note, _, rest = text.partition("\n\n")
    assert "10%" in note
    assert rest == cli("explain", "case5", "--half-width", "10,15").out
    assert "a jump" not in text
    assert "kink" not in text
    assert "down to about -" not in text.split("The half-width of W1")[1]


def test_the_json_of_explain_is_for_the_point_of_its_text(cli):
    assert cli("explain", "case5", "--json").json["half_width_mw"] == {"W1": 10, "W2": 15}
    empty = cli("explain", "case5", "--json", "--half-width", 0).json
    assert empty["objective"] == cli("solve", "case5", "--json").json["objective"]


def test_help_lists_the_everyday_options_first(cli):
    text = cli("run", "--help").out
    assert text.index("--out") < text.index("--folds") < text.index("--epochs")
    assert text.index("--epochs") < text.index("--solver-option")
