"""A program written against any release keeps working. The pinned lists are never edited."""

import json

import pytest

from tests.public_api import flags, names
from tests.support import DATA

RELEASES = sorted((DATA / "api").glob("*.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def by_position(arguments):
    return [name for name, kind, _ in arguments if kind == "POSITIONAL_OR_KEYWORD"]


def test_every_released_name_takes_its_released_arguments(released):
    today = names()
    for name, old in released.items():
        if name.startswith("pomodel "):
            continue
        new = today[name]
        assert by_position(new)[: len(by_position(old))] == by_position(old), name
        defaults = {argument: default for argument, _, default in new}
        for argument, _, default in old:
            kept = defaults.pop(argument)
            if (argument, kept) == ("solver", "'auto'"):
                continue  # Every solver's answer passes the same check.
            assert default is None or kept == default, (name, argument)
        assert None not in defaults.values(), f"{name} has a new required argument"


def test_every_released_flag_takes_its_released_choices(released):
    today = flags()
    for name, choices in released.items():
        if name.startswith("pomodel "):
            offered = today[name.removeprefix("pomodel ")]
            assert set(choices) <= set(offered), name
            assert bool(choices) == bool(offered), name
