"""The docs say what the code does."""

import re
import subprocess
import sys
from itertools import pairwise
from shutil import which

import pandas as pd
import pytest

from docs.tools.pages import pieces, refreshed
from docs.tools.publish import publish, publish_result
from tests.support import ROOT

WALKTHROUGHS = sorted(ROOT.glob("docs/walkthroughs/*.md"))
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?")
SAMPLED = "<!-- sampled -->"
"""It stands before an output that rests on random draws or on training."""

QUICK = ["1-robust-opf", "kkt", "security", "changes", "ac", "commands"]
MARKS = dict.fromkeys(QUICK, ())
GUIDES = [page for page in sorted(ROOT.glob("docs/*.md")) if "```text" in page.read_text("utf-8")]
PAGES = [ROOT / "README.md", *GUIDES, *WALKTHROUGHS]


def outputs(markdown):
    """(text, whether it is sampled) of each output that a page shows."""
    for (_, prose), (language, body) in pairwise(pieces(markdown)):
        if language == "text":
            yield body, prose.rstrip().endswith(SAMPLED)


def without_verdict(text):
    """Whether a short training beats the baseline by a hair is a matter of the draw."""
    return re.sub(r"(?m)^prescribed: .*\n", "", text)


@pytest.mark.parametrize(
    "page", [pytest.param(p, id=p.stem, marks=MARKS.get(p.stem, pytest.mark.slow)) for p in PAGES]
)
def test_the_code_of_a_page_prints_what_the_page_shows(page):
    shown = page.read_text(encoding="utf-8")
    blocks = list(zip(outputs(shown), outputs(refreshed(shown)), strict=True))
    assert blocks
    for (expected, is_sampled), (printed, _) in blocks:
        # A last digit may round the other way. In training, a tie that breaks the other way
        # changes all later draws: that moved the parts of a cost by up to 6% in four such runs.
        share, digits = (0.15, 3) if is_sampled else (1e-3, 1.01)
        expected, printed = without_verdict(expected), without_verdict(printed)
        assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", expected).split()
        for ours, theirs in zip(NUMBER.findall(printed), NUMBER.findall(expected), strict=True):
            last_digit = 10.0 ** -len(theirs.partition(".")[2])
            assert float(ours.replace(",", "")) == pytest.approx(
                float(theirs.replace(",", "")), rel=share, abs=digits * last_digit
            )


@pytest.mark.parametrize("page", WALKTHROUGHS, ids=lambda page: page.stem)
def test_a_walkthrough_ends_with_two_or_three_exercises(page):
    last = page.read_text(encoding="utf-8").split("\n## ")[-1]
    assert last.startswith("Exercises")
    assert len(re.findall(r"(?m)^\d\. ", last)) in (2, 3)


def test_a_benchmark_replaces_its_own_table_alone(tmp_path):
    page = tmp_path / "results.md"
    page.write_text("a\n<!-- one -->\nold\n<!-- end of one -->\nb\n", encoding="utf-8")
    for cost in ("5", "7"):
        publish("one", pd.DataFrame({"Cost": {"x": cost}}).rename_axis("Study"), "one", page)
    text = page.read_text(encoding="utf-8")
    assert text.startswith(
        "a\n<!-- one -->\n\n| Study | Cost |\n| --- | --- |\n| x | 7 |\n\n*`one`"
    )
    assert text.endswith("*\n\n<!-- end of one -->\nb\n")


def test_a_benchmark_replaces_only_its_own_cell(tmp_path):
    page = tmp_path / "results.md"
    page.write_text("| A | 1 s | `ac` |\n| B | 2 s | `ac pglib` |\n", encoding="utf-8")
    publish_result("ac pglib", "3 s", page)
    assert page.read_text(encoding="utf-8") == "| A | 1 s | `ac` |\n| B | 3 s | `ac pglib` |\n"


def test_every_table_of_the_results_has_been_measured():
    text = (ROOT / "docs/results.md").read_text(encoding="utf-8")
    tables = dict(re.findall(r"<!-- (\S+) -->(.*?)<!-- end of \1 -->", text, re.DOTALL))
    assert tables
    assert [name for name, table in tables.items() if "|" not in table] == []


def test_the_readme_has_commands_that_a_walkthrough_runs():
    blocks = dict(pieces((ROOT / "README.md").read_text(encoding="utf-8")))
    walkthrough = (ROOT / "docs/walkthroughs/5-own-grid.md").read_text(encoding="utf-8")
    run = "".join(body for language, body in pieces(walkthrough) if language == "sh")
    assert set(blocks["shell"].splitlines()) <= set(run.splitlines())


@pytest.mark.skipif(not which("make"), reason="make is missing")
def test_the_make_targets_in_the_docs_exist():
    text = "".join(
        page.read_text(encoding="utf-8") for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"))
    )
    targets = set(re.findall(r"(?:^|`)make ([\w-]+)", text, re.MULTILINE))
    assert targets == {"demo", "test", "test-all", "docs", "figures", "bench"}
    subprocess.run(["make", "--dry-run", *targets], cwd=ROOT, check=True, capture_output=True)


@pytest.mark.slow
def test_the_site_builds_without_warnings_with_maths_and_notebooks(tmp_path):
    nbformat = pytest.importorskip("nbformat")
    build = [
        sys.executable,
        "-m",
        "mkdocs",
        "build",
        "--strict",
        "-f",
        "docs/tools/mkdocs.yml",
        "-d",
        tmp_path,
    ]
    subprocess.run(build, cwd=ROOT, check=True)
    assert "<math" in (tmp_path / "model.html").read_text(encoding="utf-8")
    for page in tmp_path.rglob("*.html"):
        prose = re.sub(
            r"<(pre|code|script)\b.*?</\1>", "", page.read_text(encoding="utf-8"), flags=re.DOTALL
        )
        assert not re.findall(r"\\[a-zA-Z$(\[]+|\$\$", prose), page
    for page in WALKTHROUGHS:
        cells = nbformat.read(tmp_path / "walkthroughs" / f"{page.stem}.ipynb", 4).cells
        code = [
            body
            for language, body in pieces(page.read_text(encoding="utf-8"))
            if language in ("python", "sh")
        ]
        assert sum(cell.cell_type == "code" for cell in cells) == len(code)
