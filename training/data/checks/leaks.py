"""Covariates that give the error away. Training on them promises a cost that no real day has."""

import numpy as np

from pomodel.errors import InputError, listing, warn
from sensitivity.sparse import Array
from training.data.checks.demand import ACTUAL_DEMAND
from training.data.history import History

EXPLAINED = 0.95
"""No forecaster leaves this share of the error's variance in a column that is known ahead."""

_ROWS_PER_COVARIATE = 20


def check_covariates(history: History) -> None:
    for name in (*(f"{each}_actual" for each in history.resources), ACTUAL_DEMAND):
        if name in history.covariates:
            raise InputError(
                f"{name} is not known until the period is over, so it cannot be a covariate. "
                "Remove it from the covariates."
            )
    if not 0 < len(history.covariates) <= len(history) / _ROWS_PER_COVARIATE:
        return
    columns = history.columns(history.covariates)
    for j, resource in enumerate(history.resources):
        forecast, error = history.forecast_mw[:, [j]], history.errors_mw[:, j]
        least = (1 - EXPLAINED) * unexplained(error, forecast)
        if least < 1e-9 or unexplained(error, np.hstack([forecast, columns])) > least:
            continue
        alone = [
            name
            for name, column in zip(history.covariates, columns.T, strict=True)
            if unexplained(error, np.column_stack([forecast, column])) <= least
        ]
        warn(
            f"{resource}: the error follows almost exactly from "
            f"{listing(alone or history.covariates)}. Use a covariate only if it is known when the "
            "dispatch is planned; otherwise the test shows a cost that cannot be reached."
        )


def unexplained(values: Array, columns: Array) -> float:
    """The variance that is left after a fit by least squares."""
    centred = columns - columns.mean(axis=0)
    scaled = centred / np.maximum(centred.std(axis=0), 1e-12)
    return float(np.var(values - scaled @ np.linalg.lstsq(scaled, values)[0]))
