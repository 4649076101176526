"""The source keeps to the layout that docs/architecture.md describes."""

import ast

import pytest

from tests.support import ROOT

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
