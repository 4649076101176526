"""What solves remember of earlier ones. It changes only their speed, and callers never look in."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pomodel.engine.screening import Screen
from pomodel.network.resources import Context
from pomodel.sets import UncertaintySet, parameters
from sensitivity.solve.checked import Guess
from sensitivity.sparse import Array, Mask, Sides

_REMEMBERED = 600
_REMEMBERED_GUESSES = 200
_NEIGHBOURS = 12
_FEW_BUSES = 30
_MW_PER_PRICE = 20
"""An offer that differs by 1 $/MWh makes two periods as unlike as a forecast by so many MW."""


@dataclass
class Memory:
    """The `screens` of recent points under `keys` of their MW figures, and of one fixed `sample`.

    The caller holds it, and not the OPF, so that a result depends only on the arguments, down to
    the last bit: a resumed run then repeats an unbroken one.
    """

    keys: Array = field(default_factory=lambda: np.zeros((0, 0)))
    screens: list[Screen] = field(default_factory=list)
    sample: list[Screen] = field(default_factory=list)

    def add(self, context: Context, uncertainty: UncertaintySet, screen: Screen) -> None:
        key = _key(context, uncertainty)
        kept = _REMEMBERED if screen.guess is None else _REMEMBERED_GUESSES
        if self.keys.shape[-1] != len(key):  # Only a context with a grid has figures for that.
            self.keys, self.screens = np.zeros((0, 0)), []
        self.keys = np.concatenate([self.keys.reshape(-1, len(key)), [key]])[-kept:]
        self.screens = [*self.screens, screen][-kept:]

    def suggest(self, context: Context, uncertainty: UncertaintySet) -> Screen:
        """The nearest point's solution, or else all that the nearest few needed."""
        key = _key(context, uncertainty)
        if not self.screens or self.keys.shape[1] != len(key):
            return Screen()
        gaps = (self.keys - key) ** 2
        is_elsewhere = np.zeros(len(gaps), dtype=bool)
        if context.grid is not None:
            gaps, is_elsewhere = gaps[:, :-1], gaps[:, -1] > 0
        order = gaps.sum(axis=1).argsort(kind="stable")
        alike = order[~is_elsewhere[order]][:_NEIGHBOURS]
        nearest = self.screens[alike[0] if len(alike) else order[0]]
        if nearest.guess is not None:
            return nearest
        # Other lines bind in another topology, but much the same generators are needed.
        lines = {line for k in alike for line in self.screens[k].lines}
        screen = joined([self.screens[k] for k in order[:_NEIGHBOURS]])
        return screen._replace(lines=tuple(sorted(lines)))

    def of_sample(self, count: int) -> list[Screen]:
        """The screens of a fixed sample of so many contexts. None are known for another size."""
        return self.sample if len(self.sample) == count else []

    def add_sample(self, screens: Sequence[Screen | None]) -> None:
        """A context needs much the same under similar policies, so it keeps all that it needed."""
        latest = [screen or Screen() for screen in screens]
        for k, earlier in enumerate(self.of_sample(len(latest))):
            if latest[k].guess is None:
                latest[k] = joined([latest[k], earlier])
        self.sample = latest

    def stored(self) -> dict[str, Any]:
        """The entries of a checkpoint."""
        recent = {"keys": self.keys, "screens": _stored(self.screens)}
        return {"memory": recent, "screens": _stored(self.sample)}

    @classmethod
    def restored(cls, content: dict[str, Any]) -> "Memory":
        recent = content["memory"]
        sample = content["screens"]
        return cls(np.array(recent["keys"]), _screens(recent["screens"]), _screens(sample))


def joined(screens: Sequence[Screen]) -> Screen:
    """Every line and provider that is in any of them, and the basis of the first.

    A generator is pinned if all agree on it.
    """
    lines = {line for screen in screens for line in screen.lines}
    providers = {provider for screen in screens for provider in screen.providers}
    known = np.array([screen.pins for screen in screens if screen.pins is not None])
    pins = known[0] * (known == known[0]).all(axis=0) if len(known) else None
    return Screen(tuple(sorted(lines)), tuple(sorted(providers)), None, pins, screens[0].basis)


def _key(context: Context, uncertainty: UncertaintySet) -> Array:
    """With a grid, the last figure stands for its topology."""
    demand, forecast = context.demand_mw, context.forecast_mw
    figures = [demand.sum() - forecast.sum()]
    if len(demand) <= _FEW_BUSES:
        figures.append(demand)
    figures += [forecast, *parameters(uncertainty).values()]
    if context.grid is not None:
        prices = context.grid.params.get("energy_price", np.empty(0))
        topology = zlib.crc32(str(context.grid.out).encode())
        figures += [_MW_PER_PRICE * np.nan_to_num(prices), topology]
    return np.concatenate(figures, axis=None).round(1)


def _stored(screens: Iterable[Screen]) -> list[Any]:
    return [
        (lines, providers, guess, _to_digits(pins, zero="1"), _to_digits(basis, zero="0"))
        for lines, providers, guess, pins, basis in screens
    ]


def _screens(stored: list[Any]) -> list[Screen]:
    screens = []
    for lines, providers, guess, pins, basis in stored:
        start = None if guess is None else Guess(*map(np.array, guess))
        pins = None if pins is None else _from_digits(pins, zero="1")
        basis = None if basis is None else _from_digits(basis, zero="0").astype(bool)
        screens.append(Screen(tuple(lines), tuple(providers), start, pins, basis))
    return screens


def _to_digits(values: Sides | Mask | None, zero: str) -> str | None:
    """One digit for each value, since a grid may have thousands of generators."""
    return None if values is None else (values.astype(np.int8) + ord(zero)).tobytes().decode()


def _from_digits(digits: str, zero: str) -> Sides:
    return np.frombuffer(digits.encode(), np.int8) - ord(zero)
