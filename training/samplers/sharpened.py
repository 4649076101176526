"""Errors about a better forecast, which a regression makes from all that is known."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from sensitivity.sparse import Array, Mask
from training.data.derived import parsed
from training.data.features import NO_SHARES, is_lacking, standardised
from training.data.history import History, with_table
from training.samplers.samplers import Sampler

_RIDGE = 1e-4


class SharpenedErrors:
    """Corrects each forecast by the features `names`, and lets another sampler err about that.

    That sampler thus finds similar periods by their corrected forecasts, and not among dozens of
    features. A period that lacks some of the features is sampled as if there were none.
    """

    def __init__(
        self,
        past: History,
        names: Sequence[str],
        fit: Callable[[History], Sampler],
        capacity_mw: Array,
    ) -> None:
        self._fit, self._capacity_mw = fit, capacity_mw
        self._features = standardised(names, past, NO_SHARES)
        self._past = past = with_all(past, names)
        z, owners = self._features(past, NO_SHARES), _owners(self._features.names, past.resources)
        self._slopes = np.zeros((z.shape[1], len(past.resources)))
        for j, resource in enumerate(past.resources):
            own = np.array([owner in (None, resource) for owner in owners], dtype=bool)
            self._slopes[own, j] = _slopes(z[:, own], past.forecast_mw[:, j], past.errors_mw[:, j])
        self._last = self._corrected(past)
        self._sampler = fit(self._last[1])
        self._count = len(self._sampler(self._last[1], 0, np.random.default_rng(0)))

    def __call__(self, history: History, row: int, rng: np.random.Generator) -> Array:
        last = self._last
        if last[0] is not history:
            last = self._last = self._corrected(history)
        _, corrected, lacking = last
        if lacking[row]:
            errors = self._uninformed(history, row, rng)
            return errors[np.linspace(0, len(errors) - 1, self._count).round().astype(int)]
        correction = corrected.forecast_mw[row] - history.forecast_mw[row]
        return self._sampler(corrected, row, rng) + correction

    @cached_property
    def _uninformed(self) -> Sampler:
        return self._fit(self._past)

    def _corrected(self, history: History) -> tuple[History, History, Mask]:
        better = history.forecast_mw + self._features(history, NO_SHARES) @ self._slopes
        names = [f"{name}_forecast" for name in history.resources]
        columns = dict(zip(names, better.clip(0, self._capacity_mw).T, strict=True))
        corrected = with_table(history, history.table.assign(**columns))
        return history, corrected, is_lacking(history, self._features.names)


def with_all(history: History, names: Sequence[str]) -> History:
    """The periods that have all these features."""
    is_whole = ~is_lacking(history, names)
    return history if is_whole.all() or not is_whole.any() else history.take(is_whole)


def _owners(names: Sequence[str], resources: Sequence[str]) -> list[str | None]:
    """The resource that each feature is of. One that is of none informs them all."""
    sources = [derived.of if (derived := parsed(name)) else None for name in names]
    return [source if source in resources else None for source in sources]


def _slopes(z: Array, forecast: Array, errors: Array) -> Array:
    """The forecast is in the fit too, but its own effect is left to the sampler."""
    design = np.column_stack([z, (forecast - forecast.mean()) / max(forecast.std(), 1e-9)])
    design -= design.mean(axis=0)
    gram = design.T @ design / len(design) + _RIDGE * np.eye(design.shape[1])
    return np.linalg.solve(gram, design.T @ errors / len(design))[:-1]
