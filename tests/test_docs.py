"""The docs say what the code does."""

import re
import subprocess
import sys

import nbformat
import pytest

from docs.tools.pages import pieces, refreshed
from tests.support import ROOT

WALKTHROUGHS = sorted(ROOT.glob("docs/walkthroughs/*.md"))
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?")


@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", ROOT / "docs/kkt.md", ROOT / "docs/security.md", *WALKTHROUGHS],
    ids=lambda p: p.stem,
)
def test_the_code_of_a_page_prints_what_the_page_shows(page):
    shown = page.read_text(encoding="utf-8")
    blocks = [
        (a[1], b[1])
        for a, b in zip(pieces(shown), pieces(refreshed(shown)), strict=True)
        if a[0] == "text"
    ]
    assert blocks
    for expected, printed in blocks:
        assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", expected).split()
        for ours, theirs in zip(NUMBER.findall(printed), NUMBER.findall(expected), strict=True):
            # Another machine may round the last digit the other way.
            digit = 1.01 * 10.0 ** -len(theirs.partition(".")[2])
            assert float(ours.replace(",", "")) == pytest.approx(
                float(theirs.replace(",", "")), rel=1e-3, abs=digit
            )


def test_the_readme_has_ten_lines_of_python_and_commands_that_a_walkthrough_runs():
    blocks = dict(pieces((ROOT / "README.md").read_text(encoding="utf-8")))
    assert len(blocks["python"].splitlines()) <= 10
    walkthrough = (ROOT / "docs/walkthroughs/5-own-grid.md").read_text(encoding="utf-8")
    run = "".join(body for language, body in pieces(walkthrough) if language == "sh")
    assert set(blocks["shell"].splitlines()) <= set(run.splitlines())


def test_the_make_targets_in_the_docs_exist():
    text = "".join(
        page.read_text(encoding="utf-8") for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"))
    )
    targets = set(re.findall(r"(?:^|`)make (\w+)", text, re.MULTILINE))
    assert targets == {"demo", "test", "docs", "figures", "bench"}
    subprocess.run(["make", "--dry-run", *targets], cwd=ROOT, check=True, capture_output=True)


def test_the_site_builds_without_warnings_with_maths_and_notebooks(tmp_path):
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
