"""Columns that give the error away. Training on them promises a cost that no real day has."""

from collections.abc import Mapping, Sequence

import numpy as np

from pomodel import Resource
from pomodel.errors import InputError, listing, warn
from sensitivity.core import Array
from training.data.demand import ACTUAL_DEMAND
from training.data.derived import residual_variance
from training.data.ensembles import ensemble_columns
from training.data.history import History, demand_of

CERTAIN = 0.999
"""A column that explains this share of the error's variance holds the actual."""

SUSPECT = 0.95
"""A column that explains this share may hold the actual, or may be a far better forecast."""

_ROWS_PER_COLUMN = 20
"""With fewer rows, a fit may explain the errors by chance."""


def check_known_ahead(history: History, resources: Sequence[Resource]) -> None:
    """Refuse a covariate, a demand, a quantile or a member that holds an actual."""
    for name in (*(f"{each}_actual" for each in history.resources), ACTUAL_DEMAND):
        if name in history.covariates:
            raise InputError(
                f"{name} is not known until the period is over, so it cannot be a covariate. "
                "Remove it from the covariates."
            )
    covariates = _columns(history, history.covariates)
    demand = {"demand": demand_of(history).total_mw}
    for j, resource in enumerate(resources):
        ensemble = _columns(history, ensemble_columns(resource, history.table))
        forecast = history.forecast_mw[:, j]
        error = history.errors_mw[:, j]
        alone = {}
        for name, column in (covariates | demand | ensemble).items():
            alone[name] = _unexplained_share(error, forecast, [column])
        together = _unexplained_share(error, forecast, list(covariates.values()))
        certain = _culprits(alone, history.covariates, together, CERTAIN)
        suspects = _culprits(alone, history.covariates, together, SUSPECT)
        if certain:
            raise InputError(
                f"{resource.name}: the error follows exactly from {listing(certain)}, so the test "
                "would show a cost that cannot be reached. Use only what is known when the "
                "dispatch is planned."
            )
        if suspects:
            warn(
                f"{resource.name}: the error follows almost exactly from {listing(suspects)}. "
                "Unless that is known when the dispatch is planned, the test shows too low a cost."
            )


def _columns(history: History, names: Sequence[str]) -> dict[str, Array]:
    return dict(zip(names, history.columns(names).T, strict=True))


def _unexplained_share(error: Array, forecast: Array, columns: list[Array]) -> float:
    """The share of the variance that these columns leave of what the forecast alone leaves."""
    if not columns or np.count_nonzero(error) < _ROWS_PER_COLUMN * len(columns):
        return 1.0
    before = residual_variance(error, forecast[:, None])
    if before <= 2e-8:  # That is round-off.
        return 1.0
    return residual_variance(error, np.column_stack([forecast, *columns])) / before


def _culprits(
    alone: Mapping[str, float], covariates: Sequence[str], together: float, share: float
) -> list[str]:
    """The columns that each explain this share of the error, or the covariates if all do so."""
    names = [name for name, unexplained in alone.items() if unexplained <= 1 - share]
    if not names and together <= 1 - share:
        return list(covariates)
    return names
