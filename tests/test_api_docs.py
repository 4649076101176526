"""The API reference is complete, and its examples run."""

import dataclasses
import importlib
import inspect
import re
import shutil
import textwrap
from functools import cached_property

import matplotlib.pyplot as plt
import pandas as pd
import pytest

from docs.tools.pages import pieces
from tests.public_api import PACKAGES, RESULTS, arguments, members
from tests.support import ROOT

OVERVIEW = (ROOT / "docs/api.md").read_text(encoding="utf-8")


def exported(package):
    module = importlib.import_module(package)
    return {name: getattr(module, name) for name in module.__all__}


def documented(package):
    """Each public class and function, and each method and property that a class defines itself."""
    for name, thing in exported(package).items():
        if callable(thing):
            yield name, thing
        for key in members(thing) if inspect.isclass(thing) else ():
            member = getattr(thing, key) if key in vars(thing) else None
            if inspect.isroutine(member) or isinstance(member, property | cached_property):
                yield f"{name}.{key}", member


def docstring(thing):
    """Its own: neither an inherited one, nor the signature that a dataclass gets in its place."""
    text = inspect.cleandoc(thing.__doc__ or "")
    return "" if inspect.isclass(thing) and text.startswith(f"{thing.__name__}(") else text


def entries(text, section):
    """The names that a section such as `Args:` describes."""
    body = re.search(rf"^{section}:\n((?: .*\n?)+)", text, re.MULTILINE)
    return re.findall(r"^    \**(\w+): \S", body[1], re.MULTILINE) if body else []


def is_described(name, thing):
    """A method of a class that follows a protocol may name its arguments in a sentence."""
    text = docstring(thing)
    taken = [each[0] for each in arguments(thing)] if callable(thing) else []
    taken = [] if name in RESULTS else [each for each in taken if each != "self"]
    if getattr(thing, "_is_protocol", False):
        taken = []
    if "." in name and not entries(text, "Args"):
        return bool(text) and all(f"`{each}`" in text for each in taken)
    section = "Attributes" if dataclasses.is_dataclass(thing) and taken else "Args"
    return bool(text) and entries(text, section) == taken


EXAMPLES = {
    name: textwrap.dedent(code)
    for package in PACKAGES
    for name, thing in documented(package)
    if (code := "".join(re.findall(r"```python\n(.*?) *```", docstring(thing), re.DOTALL)))
}


@pytest.mark.parametrize("package", PACKAGES)
def test_the_overview_lists_every_public_name_once(package):
    section = OVERVIEW.split(f"## `{package}`")[1].split("\n## ")[0]
    first_cells = "".join(
        line.split("|")[1] for line in section.splitlines() if line.startswith("|")
    )
    assert sorted(re.findall(r"`(\w+)`", first_cells)) == sorted(exported(package))


@pytest.mark.parametrize("package", PACKAGES)
def test_everything_public_has_a_docstring_that_names_each_argument(package):
    assert [name for name, thing in documented(package) if not is_described(name, thing)] == []


@pytest.fixture(scope="module")
def start():
    """The names that the overview says the examples start from."""
    names = {name: thing for package in PACKAGES for name, thing in exported(package).items()}
    (setup,) = (body for language, body in pieces(OVERVIEW) if language == "python")
    exec(setup, names)
    for made, example in (("model", "Problem"), ("solution", "Solution"), ("results", "run_study")):
        scratch = dict(names)
        exec(EXAMPLES[example], scratch)
        names[made] = scratch[made]
    return names


@pytest.fixture
def files(start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "cases/bundled/case5.m", "grid.m")
    for name in ("history", "tomorrow"):
        time = pd.date_range("2025-04-28", periods=len(start[name]), freq="h")
        start[name].table.assign(time=time).to_csv(f"{name}.csv", index=False)
    yield
    plt.close("all")


def test_the_main_entry_points_have_examples():
    assert {"Problem", "RobustOPF", "fit", "Policy.dispatch", "load_study", "day"} <= set(EXAMPLES)


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.slow
def test_the_example_runs(name, start, files):
    exec(EXAMPLES[name], dict(start))
