"""Policies as versioned JSON. Loading builds known classes from numbers and runs no code."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import ConfigDict, Field, with_config

from pomodel import InputError, Resource
from pomodel.checks import LARGEST
from pomodel.files import PathLike, write_json
from pomodel.network.system import mark_replaced
from pomodel.sets import intervals
from pomodel.validation import Number, Whole, between, expecting, validate
from training.data.features import UNRECORDED, Features
from training.data.zones import zone
from training.migrations import POLICY
from training.policy.maps import MLP, LinearMap
from training.policy.own_maps import MapFactory, ModuleMap, own_map
from training.policy.policy import Policy, check_policy, physical_range
from training.policy.shapes import (
    CenterAndWidth,
    ClippedBox,
    ClippedBudget,
    ClippedDeployment,
    ClippedEllipsoid,
    ClippedTransform,
    SharedRequirement,
    StatedRequirement,
    WholeEllipsoid,
)
from training.policy.trained_on import check_record
from training.settings import Recourse

KINDS: tuple[type, ...] = (
    LinearMap,
    MLP,
    CenterAndWidth,
    ClippedBox,
    ClippedBudget,
    ClippedDeployment,
    ClippedEllipsoid,
    ClippedTransform,
    SharedRequirement,
    StatedRequirement,
    WholeEllipsoid,
)
"""Files name maps and shapes by class name, so these names are part of the format."""


_Value = Annotated[Number, between(-LARGEST, LARGEST)]
_Scale = Annotated[Number, Field(gt=0), expecting("positive")]


@with_config(ConfigDict(extra="ignore"))
@dataclass(frozen=True)
class _StoredFeatures:
    """The entry `features` of a policy file."""

    names: tuple[str, ...]
    mean: list[_Value]
    scale: list[_Scale]
    low: list[_Value]
    high: list[_Value]
    timezone: str | None


@with_config(ConfigDict(extra="ignore"))
@dataclass(frozen=True)
class _StoredPolicy:
    """The entries of a policy file. A map or a shape has its `kind` and that class's fields."""

    method: str
    regularization: Annotated[Number, between(0, LARGEST)]
    recourse: Recourse
    resources: list[dict[str, Any]]
    covariates: tuple[str, ...]
    features: _StoredFeatures
    map: dict[str, Any]
    shape: dict[str, Any]
    fallback: list[Any] | None
    details: dict[str, Any]
    demand_shares: dict[str, Number]
    outputs: Whole = 0
    """The number of the map's outputs, which only a map of the user's needs."""


class _MissingClassError(InputError):
    """The file is sound, but names a class of the user's that was not given."""


def save_policy(policy: Policy, path: PathLike) -> None:
    """Write a policy as JSON. The file is written whole or not at all.

    Args:
        policy: The policy to save.
        path: The file to write. One that exists is replaced.

    Examples:
        ```python
        save_policy(policy, "policy.json")
        policy = load_policy("policy.json")
        ```
    """
    check_policy(policy)
    write_json(path, to_dict(policy))


def load_policy(
    path: PathLike, kinds: Iterable[type] = (), *, map: MapFactory | None = None
) -> Policy:
    """Read a policy that `save_policy` or a run has written. No code in the file is run.

    The file holds only numbers, so a map or a shape of your own must be given here, and the command
    line cannot load such a policy. A sampler of your own is not needed again.

    Args:
        path: The JSON file.
        kinds: Your own map and shape classes, if the policy uses any.
        map: In place of a class, the function that `Settings.map` was given. A torch module needs
            this. The saved weights are put into the map that it makes.

    Raises:
        InputError: The file is no policy, is damaged, comes from a newer release, or has a part of
            your own that was not given.
    """
    data = POLICY.read(path)
    try:
        return from_dict(data, kinds, map)
    except _MissingClassError as error:
        raise InputError(f"{path}: {error}") from None
    except KeyError as error:
        raise InputError(f"{path} is a damaged policy file: {error} is missing.") from None
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise InputError(f"{path} is a damaged policy file: {error}") from None


def to_dict(policy: Policy) -> dict[str, Any]:
    """The content of a policy's file."""
    mean_context = np.zeros((1, len(policy.features.names)))
    return {
        **POLICY.header,
        "method": policy.method,
        "regularization": policy.regularization,
        "recourse": policy.recourse,
        "resources": [asdict(resource) for resource in policy.resources],
        "covariates": policy.covariates,
        "features": asdict(policy.features),
        "map": _part_to_dict(policy.map),
        "outputs": policy.map(mean_context).shape[1],
        "shape": _part_to_dict(policy.shape),
        "fallback": policy.fallback,
        "details": dict(policy.details),
        "demand_shares": policy.demand_shares.to_dict(),
    }


def _part_to_dict(part: Any) -> dict[str, Any]:
    """The kind and the numbers of a map or a shape. Code, such as a torch module, is left out."""
    stored = {"kind": type(part).__name__}
    for field in fields(part):
        value = getattr(part, field.name)
        if not callable(value):
            stored[field.name] = value
    return stored


def from_dict(
    data: Mapping[str, Any], kinds: Iterable[type] = (), factory: MapFactory | None = None
) -> Policy:
    """Build a policy from the content of its file. `kinds` and `factory` are the user's own."""
    stored: _StoredPolicy = validate(_StoredPolicy, data)
    classes = {kind.__name__: kind for kind in (*KINDS, *kinds)}
    if factory is None or stored.map["kind"] in classes:
        map_ = _read_part(stored.map, "map", classes)
    else:
        map_ = _read_own_map(stored, factory)
    policy = Policy(
        method=stored.method,
        regularization=stored.regularization,
        recourse=stored.recourse,
        resources=tuple(mark_replaced(Resource(**entry)) for entry in stored.resources),
        covariates=stored.covariates,
        features=_read_features(stored.features),
        map=map_,
        shape=_read_part(stored.shape, "shape", classes),
        fallback=None if stored.fallback is None else _read_numbers(stored.fallback, "fallback"),
        details=stored.details,
        demand_shares=pd.Series(stored.demand_shares, dtype=float),
    )
    check_record(policy.details)
    if not _sizes_agree(policy):
        raise InputError("the sizes of its map, shape, features and resources do not agree.")
    return policy


def _read_features(stored: _StoredFeatures) -> Features:
    columns = [stored.mean, stored.scale, stored.low, stored.high]
    if any(len(column) != len(stored.names) for column in columns):
        raise InputError("features needs one mean, scale, low and high for each of its names.")
    if stored.timezone not in (None, UNRECORDED):
        zone(stored.timezone)
    mean, scale, low, high = np.array(columns)
    return Features(stored.names, mean, scale, low, high, stored.timezone)


def _read_part(stored: Mapping[str, Any], role: str, classes: Mapping[str, type]) -> Any:
    """Build the map or the shape, as `role` says, from the class that the file names."""
    name = validate(str, stored["kind"], f"{role}.kind")
    if name == ModuleMap.__name__:
        raise _MissingClassError(
            "its map is a torch module. Load it in Python with load_policy(path, map=function), "
            "with the function that Settings.map was given."
        )
    if name not in classes:
        raise _MissingClassError(
            f"its {role} is a {name}, which is no part of pomodel. Load it in Python with "
            f"load_policy(path, kinds=[{name}])."
        )
    keys = [field.name for field in fields(classes[name])]
    return classes[name](**{key: _read_numbers(stored[key], f"{role}.{key}") for key in keys})


def _read_own_map(stored: _StoredPolicy, factory: MapFactory) -> Any:
    """Put the stored weights into the map that the user's function makes."""
    map_ = own_map(factory, len(stored.features.names), stored.outputs)
    entries = dict(stored.map)
    kind = entries.pop("kind")
    numbers = {key: _read_numbers(value, f"map.{key}") for key, value in entries.items()}
    has_same_sizes = all(
        np.shape(getattr(map_, key, ())) == np.shape(numbers[key]) for key in numbers
    )
    if type(map_).__name__ != kind or not has_same_sizes:
        raise _MissingClassError(
            f"its map is a {kind} with {np.size(numbers['weights']):,} weights, but the one given "
            f"is a {type(map_).__name__} with {map_.weights.size:,}. Give the one that was trained."
        )
    return replace(map_, **numbers)


def _read_numbers(value: Any, name: str) -> Any:
    """An array from nested lists of any depth, or a single number as it is."""
    array = np.array(value, dtype=object)
    if not all(type(entry) in (int, float) and abs(entry) < 1e100 for entry in array.flat):
        raise InputError(f"{name} must hold only finite numbers, in rows of one length.")
    return array.astype(float) if array.ndim else value


def _sizes_agree(policy: Policy) -> bool:
    """Try a policy on one context, so that parts which do not fit fail here and not in use."""
    count = len(policy.resources)
    if policy.fallback is not None and policy.fallback.shape not in ((2, count), (2, 1)):
        return False
    try:
        outputs = policy.map(np.zeros((1, len(policy.features.names))))[0]
        physical = physical_range(policy, np.zeros(count))
        example = policy.shape(outputs, physical)
        gradient = policy.shape.gradient(outputs, physical, asdict(example))
        centers = intervals(example, count)[0]
    except (ValueError, IndexError, TypeError):
        return False
    return count > 0 and len(centers) == count and gradient.shape == outputs.shape
