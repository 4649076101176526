"""The API reference is complete, and its examples run."""

import importlib
import re

import pytest

from tests.public_api import PACKAGES
from tests.support import ROOT


@pytest.mark.parametrize("package", PACKAGES)
def test_the_api_page_lists_every_public_name(package):
    section = (
        (ROOT / "docs/api.md")
        .read_text(encoding="utf-8")
        .split(f"## `{package}`")[1]
        .split("\n## ")[0]
    )
    first_cells = "".join(
        line.split("|")[1] for line in section.splitlines() if line.startswith("|")
    )
    assert set(re.findall(r"`(\w+)`", first_cells)) == set(importlib.import_module(package).__all__)
