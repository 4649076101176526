"""A pandapower net from a JSON file, or from a function of `pandapower.networks`.

pandapower's loader imports any module that a file names, before it checks the class, and reads any
other file that a table points to. So it is only given plain data, and its own checks stay on too.
"""

import inspect
import json
import random
from typing import Any

from pomodel.errors import InputError, unknown
from pomodel.files import PathLike, read_json
from pomodel.io.imported import errors_at, import_optional, library_errors, words
from pomodel.io.pandapower_net.attributes import IGNORED_TABLES

_NUMBERS = """array bool bool_ int8 int16 int32 int64 uint8 uint16 uint32 uint64 float16 float32
    float64"""
_HOLD_VALUES = {"numpy": words(_NUMBERS), "builtins": words("tuple set frozenset complex")}
_HOLD_JSON = {
    "pandas": words("DataFrame Series"),
    "pandas.core.frame": {"DataFrame"},
    "pandas.core.series": {"Series"},
    "pandapower.control.util.characteristic": words(
        "Characteristic SplineCharacteristic LogSplineCharacteristic"
    ),
}
_KEYS = words(
    """_module _class _object orient dtype typ index_name index_names column_name column_names
    is_multiindex is_multicolumn"""
)


def read_pandapower(path: PathLike) -> Any:
    document = read_json(path, "pandapower net")
    if document.get("_class") != "pandapowerNet":
        raise InputError(f"{path} is no pandapower net. Save one with pandapower.to_json.")
    pandapower = import_optional("pandapower")
    failure = f"{path} is damaged, or pandapower {pandapower.__version__} cannot load it"
    with library_errors(failure), errors_at(path):
        parts = document["_object"]
        if isinstance(parts, str):
            parts = json.loads(parts)
        needed = {key: part for key, part in parts.items() if _is_needed(key)}
        plain = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet"}
        text = json.dumps(plain | {"_object": _copy_plain_data(needed)})
        return pandapower.from_json_string(text, convert=True)


def _is_needed(key: str) -> bool:
    return key not in IGNORED_TABLES and not key.endswith("_geodata")


def _copy_plain_data(value: Any) -> Any:
    """Copy a part of a file, and refuse it if it asks for any object but a table or a curve."""
    if isinstance(value, list):
        return [_copy_plain_data(each) for each in value]
    if not isinstance(value, dict):
        return value
    value = {key: _copy_plain_data(each) for key, each in value.items()}
    if "_module" not in value:
        return value
    module = value["_module"]
    name = value.get("_class")
    holds_json = name in _HOLD_JSON.get(module, ())
    if not holds_json and name not in _HOLD_VALUES.get(module, ()):
        raise InputError(
            f"It holds an object of the class {module}.{name}, which is not loaded, since that "
            "could run code. Remove it from the net, and save that again."
        )
    for key in sorted(value.keys() - _KEYS):
        raise unknown("key", key, _KEYS, f"A {name}")
    if holds_json and isinstance(value["_object"], str):
        value["_object"] = json.dumps(_copy_plain_data(json.loads(value["_object"])))
    return value


def example_net(name: str) -> Any:
    """Return the net of a function in `pandapower.networks` that needs no argument."""
    import_optional("pandapower")
    from pandapower import networks

    makers = dict(inspect.getmembers(networks, _makes_a_net))
    if name not in makers:
        raise unknown("pandapower network", name, makers)
    state = random.getstate()
    random.seed(0)  # The Kerber networks draw their cables at random.
    try:
        return makers[name]()
    finally:
        random.setstate(state)


def _makes_a_net(value: Any) -> bool:
    if not inspect.isfunction(value) or not value.__module__.startswith("pandapower.networks."):
        return False
    parameters = inspect.signature(value).parameters.values()
    return all(p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in parameters)
