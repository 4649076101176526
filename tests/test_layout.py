"""The source keeps to the layout that docs/architecture.md describes."""

import ast
import re
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from tests.support import ROOT, study
from training import Adam, ExceedanceCost, PooledErrors, Recipe, fit, train

LAYERS = ["sensitivity", "pomodel", "training", "cases"]
FOREIGN = {"fingerprint.py"}
"""It reads private parts of Pyomo that have no public form."""


def trees(package):
    return {file: ast.parse(file.read_bytes()) for file in (ROOT / package).rglob("*.py")}


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


@pytest.mark.parametrize("package", LAYERS[:-1])
def test_imports_point_one_way(package):
    nodes = [node for tree in trees(package).values() for node in ast.walk(tree)]
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
    above = LAYERS[LAYERS.index(package) + 1 :]
    assert not {module.split(".")[0] for module in modules} & set(above)


@pytest.mark.parametrize("package", LAYERS)
def test_no_module_reaches_into_the_private_parts_of_another(package):
    for file, tree in trees(package).items():
        own, used = {"_replace", "_fields", "_asdict", "_make", "_exit"}, set()
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute):
                on_self = ast.unparse(node.value) in ("self", "super()")
                (own if on_self else used).add(node.attr)
            elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
                own.add(node.target.id)  # a field of a dataclass
            elif isinstance(node, ast.FunctionDef):
                own.add(node.name)
            elif isinstance(node, ast.ImportFrom) and node.module.split(".")[0] in LAYERS:
                used.update(alias.name for alias in node.names)
        assert file.name in FOREIGN or not set(filter(is_private, used - own)), file


@pytest.mark.parametrize("package", LAYERS)
def test_each_folder_says_what_it_holds_and_is_in_the_docs(package):
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    for file, tree in trees(package).items():
        if file.name == "__init__.py":
            assert ast.get_docstring(tree), file
            assert f"{file.parent.name}/" in page, file.parent


def imported_modules(tree):
    """The modules of pomodel that a file imports anywhere, also inside a function."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module.split(".")[0] in LAYERS:
            for alias in node.names:
                path = ROOT.joinpath(*node.module.split("."), alias.name)
                is_module = alias.name in {each.stem for each in path.parent.glob("*")}
                yield f"{node.module}.{alias.name}" if is_module else node.module


def import_graph(package, depth):
    """What each module imports of its package, with names cut to so many parts."""
    graph = defaultdict(set)
    for file, tree in trees(package).items():
        own = [part for part in file.relative_to(ROOT).with_suffix("").parts if part != "__init__"]
        for module in imported_modules(tree):
            if module.split(".")[0] == package and module.split(".")[:depth] != own[:depth]:
                graph[".".join(own[:depth])].add(".".join(module.split(".")[:depth]))
    return graph


@pytest.mark.parametrize("depth", [2, 3, None], ids=["folders", "subfolders", "modules"])
@pytest.mark.parametrize("package", LAYERS)
def test_imports_within_a_package_run_one_way(package, depth):
    graph = import_graph(package, depth)
    assert set(TopologicalSorter(graph).static_order()) >= set(graph)  # A cycle raises.


@pytest.mark.parametrize("package", LAYERS[1:])
def test_the_upper_packages_use_only_the_named_interface_of_sensitivity(package):
    modules = {module for tree in trees(package).values() for module in imported_modules(tree)}
    used = {module for module in modules if module.startswith("sensitivity.")}
    assert used <= {"sensitivity.core", "sensitivity.sets"}


def test_the_docs_name_every_file_that_a_gradient_step_enters():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\|.*", page.split("## One gradient step")[1].split("\n## ")[0], re.M)
    named = {row: set(re.findall(r"`(\S+\.py)`", row)) for row in rows}
    case = study("case5")
    policy = fit("percentile", case.system, case.train).policy
    recipe = Recipe(
        loss=ExceedanceCost(), sampler=PooledErrors(case.train), optimiser=Adam(), epochs=4
    )
    entered = set()

    def note(frame, *_):
        entered.add(Path(frame.f_code.co_filename))

    def trace_the_last_epoch(run):
        sys.setprofile(note if run.epochs == 3 else None)

    opf = policy.opf(case.system)
    train(opf, policy, case.train, recipe)  # This compiles the lines that the epochs need.
    train(opf, policy, case.train, recipe, after_epoch=trace_the_last_epoch)
    ours = {file for package in LAYERS for file in (ROOT / package).rglob("*.py")}
    files = {file.relative_to(ROOT).as_posix() for file in entered & ours}
    assert files <= set().union(*named.values())
    assert files >= set().union(*(own for row, own in named.items() if "A solver" not in row))
