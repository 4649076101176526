"""The public names of a class, and the arguments of a function."""

import dataclasses
import inspect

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
