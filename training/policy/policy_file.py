"""Policies as versioned JSON. Loading builds known classes from numbers and runs no code."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from pomodel import InputError, Resource, checks
from pomodel.errors import unknown
from pomodel.files import PathLike, write_json
from pomodel.model import RECOURSES
from pomodel.network.system import as_placed
from pomodel.sets import intervals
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


class _OwnPart(InputError):
    """The file is sound, but names a class of the user's."""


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
    except _OwnPart as error:
        raise InputError(f"{path}: {error}") from None
    except KeyError as error:
        raise InputError(f"{path} is a damaged policy file: {error} is missing.") from None
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise InputError(f"{path} is a damaged policy file: {error}") from None


def to_dict(policy: Policy) -> dict[str, Any]:
    return {
        **POLICY.header,
        "method": policy.method,
        "regularization": policy.regularization,
        "recourse": policy.recourse,
        "resources": [asdict(resource) for resource in policy.resources],
        "covariates": policy.covariates,
        "features": asdict(policy.features),
        "map": _stored(policy.map),
        "outputs": policy.map(np.zeros((1, len(policy.features.names)))).shape[1],
        "shape": _stored(policy.shape),
        "fallback": policy.fallback,
        "details": dict(policy.details),
        "demand_shares": policy.demand_shares.to_dict(),
    }


def _stored(part: Any) -> dict[str, Any]:
    """Its kind and its numbers. Code, such as a torch module, is never stored."""
    values = {f.name: getattr(part, f.name) for f in fields(part)}
    return {"kind": type(part).__name__} | {k: v for k, v in values.items() if not callable(v)}


def from_dict(
    data: Mapping[str, Any], kinds: Iterable[type] = (), factory: MapFactory | None = None
) -> Policy:
    classes = {kind.__name__: kind for kind in (*KINDS, *kinds)}
    shares = data["demand_shares"]
    fallback = data["fallback"]
    policy = Policy(
        method=_texts([data["method"]], "method")[0],
        regularization=checks.number(data["regularization"], "regularization", 0),
        recourse=_recourse(data["recourse"]),
        resources=tuple(as_placed(Resource(**entry)) for entry in data["resources"]),
        covariates=_texts(data["covariates"], "covariates"),
        features=_features(data["features"]),
        map=_map(data, classes, factory),
        shape=_build(data["shape"], "shape", classes),
        fallback=None if fallback is None else _numbers(fallback, "fallback"),
        details=dict(data["details"]),
        demand_shares=pd.Series(_numbers(list(shares.values()), "demand_shares"), list(shares)),
    )
    check_record(policy.details)
    _check_sizes(policy)
    return policy


def _recourse(recourse: str) -> str:
    if recourse not in RECOURSES:
        raise unknown("recourse", recourse, RECOURSES)
    return recourse


def _features(data: Mapping[str, Any]) -> Features:
    names = _texts(data["names"], "features.names")
    keys = ("mean", "scale", "low", "high")
    columns = [checks.vector(_numbers(data[k], k), f"features.{k}", names) for k in keys]
    if (columns[1] <= 0).any():
        raise InputError("features.scale must be positive.")
    timezone = data["timezone"]
    if timezone not in (None, UNRECORDED):
        zone(timezone)
    mean, scale, low, high = columns
    return Features(names, mean, scale, low, high, timezone)


def _map(data: Mapping[str, Any], classes: Mapping[str, type], factory: MapFactory | None) -> Any:
    stored = dict(data["map"])
    if factory is None or stored["kind"] in classes:
        return _build(stored, "map", classes)
    map_ = own_map(factory, len(data["features"]["names"]), data["outputs"])
    kind, numbers = stored.pop("kind"), {k: _numbers(v, f"map.{k}") for k, v in stored.items()}
    sizes = {name: np.shape(getattr(map_, name, ())) for name in numbers}
    if type(map_).__name__ != kind or sizes != {k: np.shape(v) for k, v in numbers.items()}:
        raise _OwnPart(
            f"its map is a {kind} with {np.size(numbers['weights']):,} weights, but the one given "
            f"is a {type(map_).__name__} with {map_.weights.size:,}. Give the one that was trained."
        )
    return replace(map_, **numbers)


def _build(data: Mapping[str, Any], what: str, classes: Mapping[str, type]) -> Any:
    name = _texts([data["kind"]], f"{what}.kind")[0]
    if name == ModuleMap.__name__:
        raise _OwnPart(
            "its map is a torch module. Load it in Python with load_policy(path, map=function), "
            "with the function that Settings.map was given."
        )
    if name not in classes:
        raise _OwnPart(
            f"its {what} is a {name}, which is no part of pomodel. Load it in Python with "
            f"load_policy(path, kinds=[{name}])."
        )
    kind = classes[name]
    return kind(**{f.name: _numbers(data[f.name], f"{what}.{f.name}") for f in fields(kind)})


def _numbers(value: Any, what: str) -> Any:
    array = np.array(value, dtype=object)
    if not all(type(x) in (int, float) and abs(x) < 1e100 for x in array.flat):
        raise InputError(f"{what} must hold only finite numbers, in rows of one length.")
    return array.astype(float) if array.ndim else value


def _texts(value: Any, what: str) -> tuple[str, ...]:
    if not isinstance(value, list) or not all(isinstance(text, str) for text in value):
        raise InputError(f"{what} must be text.")
    return tuple(value)


def _check_sizes(policy: Policy) -> None:
    """Try the policy once: parts that do not fit each other fail here and not in use."""
    count = len(policy.resources)
    try:
        outputs = policy.map(np.zeros((1, len(policy.features.names))))[0]
        physical = physical_range(policy, np.zeros(count))
        example = policy.shape(outputs, physical)
        gradient = policy.shape.gradient(outputs, physical, asdict(example))
        fits = len(intervals(example, count)[0]) == count > 0 and gradient.shape == outputs.shape
        if policy.fallback is not None:
            fits = fits and policy.fallback.shape in ((2, count), (2, 1))
    except (ValueError, IndexError, TypeError):
        fits = False
    if not fits:
        raise InputError("the sizes of its map, shape, features and resources do not agree.")
