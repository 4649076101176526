"""The public names with their arguments, and the flags of each command.

`python -m tests.public_api` prints them as JSON, to be kept in tests/data/api for each release.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
from unittest.mock import patch

from cases.cli import main

PACKAGES = ("sensitivity", "pomodel", "training", "cases", "cases.plots")
RESULTS = (
    "Solution", "Dispatch", "HorizonDispatch", "Redispatch", "Explanation", "Schedule", "Replay",
    "Sweep", "ACCheck",
)  # fmt: skip
"""Only the toolkit makes these, from internal objects, so their constructors are not public."""


def arguments(function):
    """[name, kind, default] for each argument. The default of a required one is None."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception with Python's own constructor
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in parameters
        if not p.name.startswith("_")
    ]


def members(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    found = {field.name: [] for field in fields}
    for name in dir(kind):
        member = getattr(kind, name)
        is_ours = inspect.isfunction(member) or inspect.ismethod(member)
        if is_ours or not hasattr(Exception, name):
            found[name] = arguments(member) if is_ours else []
    return {name: found[name] for name in found if name == "__call__" or not name.startswith("_")}


def names():
    found = {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            thing, path = getattr(package, name), f"{package.__name__}.{name}"
            found[path] = arguments(thing) if callable(thing) and name not in RESULTS else []
            if inspect.isclass(thing):
                found |= {f"{path}.{key}": value for key, value in members(thing).items()}
    return found


def flags():
    """The choices of each flag of each command."""
    parsers = []

    def keep(parser, _):
        parsers.append(parser)
        raise StopIteration

    with patch.object(argparse.ArgumentParser, "parse_args", keep):
        try:
            main([])
        except StopIteration:
            commands = parsers[0]._subparsers._group_actions[0].choices
    return {
        f"{command} {flag}": list(action.choices or ())
        for command, parser in commands.items()
        for action in parser._actions
        for flag in action.option_strings or [action.metavar]
    }


if __name__ == "__main__":
    entries = (names() | {f"pomodel {flag}": choices for flag, choices in flags().items()}).items()
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries) + "\n}")
