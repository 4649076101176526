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
from sensitivity.sparse import Array
from training.data.history import SUMMARY, History, summary_names
from training.data.origin import Origin


def has_ensemble(resource: Resource) -> bool:
    return bool(resource.quantiles or resource.members)


def is_member(column: Any, patterns: Iterable[str]) -> bool:
    """A pattern such as north_* must not take the actual for a member."""
    name = _plain(str(column))
    is_ours = name in ("time", "demand") or name.endswith(("_forecast", "_actual"))
    is_ours |= name.partition("(")[0] in SUMMARY
    return not is_ours and any(fnmatchcase(name, _plain(pattern)) for pattern in patterns)


def _plain(name: str) -> str:
    return name.casefold().removesuffix("(mw)").removesuffix("[mw]").strip().replace(" ", "_")


def ensemble_columns(resource: Resource, columns: Iterable[Any]) -> list[str]:
    """Those among `columns` that hold the resource's quantiles or members."""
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
        return np.arange(1, len(names) + 1) / (len(names) + 1), np.sort(history.columns(names))
    levels, names = map(list, zip(*resource.quantiles, strict=True))
    values = history.columns(names)
    for row, k in np.argwhere(np.diff(values) < -1e-6 * resource.capacity_mw)[:1]:
        raise InputError(
            f"{origin.at(history.table.index[row])}: the quantiles of {resource.name} cross, as "
            f"{names[k]} is {values[row, k]:g} and {names[k + 1]} only {values[row, k + 1]:g}. "
            "A level is the chance of a lower output, though some files call the lowest one P90."
        )
    return np.array(levels), values


def summary(history: History, resource: Resource, origin: Origin) -> dict[str, Array]:
    """Fit  quantile = centre + spread · z  by least squares, where z is the normal quantile."""
    levels, values = ranked(history, resource, origin)
    z = ndtri(levels)
    design = np.column_stack([np.ones(len(z)), np.minimum(z, 0), np.maximum(z, 0)])
    if np.linalg.matrix_rank(design) == 3:
        center, below, above = np.linalg.pinv(design) @ values.T
    else:  # Such quantiles show no skew.
        center, below = np.linalg.pinv(np.column_stack([np.ones(len(z)), z])) @ values.T
        above = below
    forecast = history.columns([f"{resource.name}_forecast"])[:, 0]
    # The rounding keeps a run's hash the same on every machine.
    columns = np.round([center - forecast, below.clip(0), above.clip(0)], 6) + 0.0
    return dict(zip(summary_names([resource.name]), columns, strict=True))


def check_given(resources: Sequence[Resource], features: Sequence[str], history: History) -> None:
    for resource in resources:
        needed = set(summary_names([resource.name])) & set(features)
        if not needed <= set(history.table):
            columns = resource.members or listing(name for _, name in resource.quantiles)
            raise InputError(f"The policy needs the columns {columns} of {resource.name}.")
