"""Columns that give the error away. Training on them promises a cost that no real day has."""

from collections.abc import Sequence

import numpy as np

from pomodel import Resource
from pomodel.errors import InputError, listing
from sensitivity.sparse import Array
from training.data.checks.demand import ACTUAL_DEMAND
from training.data.ensembles import ensemble_columns
from training.data.history import History, demand_of

EXPLAINED = 0.95
"""No forecaster leaves this share of the error's variance in a column that is known ahead."""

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
        telling = [name for name in columns if _tell([columns[name]], forecast, error)]
        if not telling and _tell([columns[name] for name in history.covariates], forecast, error):
            telling = list(history.covariates)
        if telling:
            raise InputError(
                f"{resource.name}: the error follows almost exactly from {listing(telling)}, so "
                "the test would show a cost that cannot be reached. Use only what is known when "
                f"the dispatch is planned. If this is, correct {resource.name}_forecast with it."
            )


def _tell(columns: Sequence[Array], forecast: Array, error: Array) -> bool:
    """Whether the columns explain nearly all of the error that the forecast does not."""
    if not columns or (error != 0).sum() < _ROWS_PER_COLUMN * len(columns):
        return False
    least = (1 - EXPLAINED) * unexplained(error, forecast[:, None])
    return least > 1e-9 and unexplained(error, np.column_stack([forecast, *columns])) <= least


def unexplained(values: Array, columns: Array) -> float:
    """The variance that is left after a fit by least squares."""
    centred = columns - columns.mean(axis=0)
    scaled = centred / np.maximum(centred.std(axis=0), 1e-12)
    return float(np.var(values - scaled @ np.linalg.lstsq(scaled, values)[0]))
