"""Columns that give the error away. Training on them promises a cost that no real day has."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from pomodel import Resource
from pomodel.errors import InputError, listing, warn
from sensitivity.sparse import Array
from training.data.checks.demand import ACTUAL_DEMAND
from training.data.ensembles import ensemble_columns
from training.data.history import History, demand_of

CERTAIN = 0.999
"""A column that explains this share of the error's variance holds the actual."""

SUSPECT = 0.95
"""One that explains this share may hold it too, or may be a far better forecast."""

_ROWS_PER_COLUMN = 20
"""With fewer, a fit may explain the errors by chance."""


def check_known_ahead(history: History, resources: Sequence[Resource]) -> None:
    """Refuse a covariate, a demand, a quantile or a member that holds an actual."""
    for name in (*(f"{each}_actual" for each in history.resources), ACTUAL_DEMAND):
        if name in history.covariates:
            raise InputError(
                f"{name} is not known until the period is over, so it cannot be a covariate. "
                "Remove it from the covariates."
            )
    shared = dict(zip(history.covariates, history.columns(history.covariates).T, strict=True))
    shared["demand"] = demand_of(history).total_mw
    for j, resource in enumerate(resources):
        forecast = history.forecast_mw[:, j]
        error = history.errors_mw[:, j]
        names = ensemble_columns(resource, history.table)
        columns = shared | dict(zip(names, history.columns(names).T, strict=True))
        telling = partial(_telling, columns, history.covariates, forecast, error)
        if names := telling(CERTAIN):
            raise InputError(
                f"{resource.name}: the error follows exactly from {listing(names)}, so the test "
                "would show a cost that cannot be reached. Use only what is known when the "
                "dispatch is planned."
            )
        if names := telling(SUSPECT):
            warn(
                f"{resource.name}: the error follows almost exactly from {listing(names)}. Unless "
                "that is known when the dispatch is planned, the test shows too low a cost."
            )


def _telling(
    columns: Mapping[str, Array],
    covariates: Sequence[str],
    forecast: Array,
    error: Array,
    share: float,
) -> list[str]:
    """The columns that each explain this share of the error, or the covariates if together."""

    def explain(names: Sequence[str]) -> bool:
        if not names or (error != 0).sum() < _ROWS_PER_COLUMN * len(names):
            return False
        left = (1 - share) * unexplained(error, forecast[:, None])
        known = np.column_stack([forecast, *(columns[name] for name in names)])
        return left > 1e-9 and unexplained(error, known) <= left

    alone = [name for name in columns if explain([name])]
    return alone or (list(covariates) if explain(covariates) else [])


def unexplained(values: Array, columns: Array) -> float:
    """The variance that is left after a fit by least squares."""
    centred = columns - columns.mean(axis=0)
    scaled = centred / np.maximum(centred.std(axis=0), 1e-12)
    return float(np.var(values - scaled @ np.linalg.lstsq(scaled, values)[0]))
