"""A forecaster's quantiles or ensemble members, summed up by a centre and a spread on each side.

The centre corrects the forecast, and `EnsembleErrors` scales past errors by the spreads. Finer
features of a distribution, such as two peaks, are lost.
"""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
from scipy.special import ndtri

from pomodel import Resource
from pomodel.errors import InputError, listing
from sensitivity.core import Array
from training.data.history import SUMMARY, History, summary_names
from training.data.origin import Origin


def has_ensemble(resource: Resource) -> bool:
    return bool(resource.quantiles or resource.members)


def is_member(column: Any, patterns: Iterable[str]) -> bool:
    """Whether a column matches a pattern. One such as north_* does not match the actual."""
    name = _normalise(str(column))
    if name in ("time", "demand") or name.endswith(("_forecast", "_actual")):
        return False
    if name.partition("(")[0] in SUMMARY:
        return False
    return any(fnmatchcase(name, _normalise(pattern)) for pattern in patterns)


def _normalise(name: str) -> str:
    return name.casefold().removesuffix("(mw)").removesuffix("[mw]").strip().replace(" ", "_")


def ensemble_columns(resource: Resource, columns: Iterable[Any]) -> list[str]:
    """The names among `columns` that hold the resource's quantiles or members."""
    if resource.members:
        return [name for name in columns if is_member(name, [resource.members])]
    return [name for _, name in resource.quantiles if name in list(columns)]


def ranked(history: History, resource: Resource, origin: Origin) -> tuple[Array, Array]:
    """The levels, and each period's quantiles at them. Sorted members are quantiles too."""
    if resource.members:
        names = ensemble_columns(resource, history.table)
        if len(names) < 2:
            raise InputError(
                f"{origin.name}: members = {resource.members!r} of {resource.name} matches "
                f"{'only ' + names[0] if names else 'no column'}, but an ensemble needs two."
            )
        levels = np.arange(1, len(names) + 1) / (len(names) + 1)
        return levels, np.sort(history.columns(names))
    levels = np.array([level for level, _ in resource.quantiles])
    names = [name for _, name in resource.quantiles]
    values = history.columns(names)
    crossings = np.argwhere(np.diff(values) < -1e-6 * resource.capacity_mw)
    if len(crossings):
        row, k = crossings[0]
        raise InputError(
            f"{origin.at(history.table.index[row])}: the quantiles of {resource.name} cross, as "
            f"{names[k]} is {values[row, k]:g} and {names[k + 1]} only {values[row, k + 1]:g}. "
            "A level is the chance of a lower output, though some files call the lowest one P90."
        )
    return levels, values


def summarise_ensemble(history: History, resource: Resource, origin: Origin) -> dict[str, Array]:
    """The columns of the centre, counted from the forecast, and of the spreads below and above it.

    They fit  quantile = centre + spread · z  by least squares, where z is the normal quantile.
    """
    levels, values = ranked(history, resource, origin)
    z = ndtri(levels)
    ones = np.ones(len(z))
    design = np.column_stack([ones, np.minimum(z, 0), np.maximum(z, 0)])
    if np.linalg.matrix_rank(design) == 3:
        center, below, above = np.linalg.pinv(design) @ values.T
    else:  # Such quantiles show no skew.
        center, below = np.linalg.pinv(np.column_stack([ones, z])) @ values.T
        above = below
    forecast = history.columns([f"{resource.name}_forecast"])[:, 0]
    if center.max() <= 1.5 and forecast.max() > 15:
        raise InputError(
            f"{origin.name}: the quantiles or members of {resource.name} are at most "
            f"{center.max():.2g}. Give them as outputs in MW."
        )
    # The rounding keeps a run's hash the same on every machine, and adding 0 turns −0 into 0.
    columns = np.round([center - forecast, below.clip(0), above.clip(0)], 6) + 0.0
    return dict(zip(summary_names([resource.name]), columns, strict=True))


def check_given(resources: Sequence[Resource], features: Sequence[str], history: History) -> None:
    """Refuse a history that lacks an ensemble which these features need."""
    for resource in resources:
        needed = set(summary_names([resource.name])) & set(features)
        if not needed <= set(history.table):
            columns = resource.members or listing(name for _, name in resource.quantiles)
            raise InputError(f"The policy needs the columns {columns} of {resource.name}.")
