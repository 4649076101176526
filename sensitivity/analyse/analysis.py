"""Questions about one parameter at a time: its two sides, its range, and its check."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sensitivity.analyse import differences
from sensitivity.analyse.kinks import Piece, Sides, both_sides, step_unit, suspects
from sensitivity.analyse.ranging import is_exact, reach
from sensitivity.analyse.structure import Structure
from sensitivity.errors import ModelError, listing
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.solvers import Solver
from sensitivity.sparse import Array


class Range(NamedTuple):
    value: float
    lower: float
    upper: float
    lower_ended_by: str
    upper_ended_by: str
    exact: bool


class Readings(NamedTuple):
    """Labelled figures of an optimum, for a check of their derivatives.

    `values` gives them from a fresh solve at some θ, `slopes` gives their derivatives on a piece,
    and `size` is how large they typically are.
    """

    labels: pd.Index
    values: Callable[[Array], Array]
    slopes: Callable[[Piece], Array]
    size: Array | float = 1.0


class Analysis:
    """Parameters are given by their position in θ."""

    def __init__(self, optimum: Optimum, solver: Solver) -> None:
        self.optimum, self.structure, self.solver = optimum, Structure(optimum), solver
        self._sides: dict[int, Sides] = {}

    def axis(self, k: int) -> Array:
        direction = np.zeros(len(self.optimum.theta))
        direction[k] = 1
        return direction

    def along(self, direction: Array) -> Sides:
        return both_sides(self.structure, self.solver, direction)

    def sides(self, k: int) -> Sides:
        if k not in self._sides:
            self._sides[k] = self.along(self.axis(k))
        return self._sides[k]

    def pieces(self, columns: Iterable[int], side: str) -> list[tuple[float, Piece]]:
        """Each parameter's piece on that side, with the sign that makes its slope a derivative."""
        if side not in ("left", "right"):
            raise ModelError(f"side must be 'left' or 'right', not {side!r}.")
        return [(1.0 if side == "right" else -1.0, getattr(self.sides(k), side)) for k in columns]

    def kinked(self, columns: Iterable[int]) -> list[int]:
        """Those at a kink. One random mix of them finds out whether to look at each."""
        columns = list(columns)
        if len(columns) > 3 and not all(k in self._sides for k in columns):
            mix = np.zeros(len(self.optimum.theta))
            size = np.nan_to_num(np.abs(self.optimum.theta[columns]), posinf=0)
            size[size == 0] = 1
            mix[columns] = size * np.random.default_rng(0).uniform(1, 2, len(columns))
            constraints, unstable = suspects(self.structure, mix)
            if not (len(constraints) or unstable or self.structure.weak.any()):
                return []
        return [k for k in columns if self.sides(k).is_kink]

    def names(self, sides: Sides) -> list[str]:
        return [self.optimum.program.constraint_names[k] for k in sides.constraints]

    def cause(self, sides: Sides) -> str:
        jumps = (sides.right.jumps | sides.left.jumps).nonzero()[0]
        variables = listing(self.optimum.program.variable_names[k] for k in jumps)
        return listing(self.names(sides), 2) or f"a jump in {variables}"

    def kink_message(self, columns: Iterable[int], side: str) -> str | None:
        names = self.optimum.program.parameters.names
        kinks = [f"{names[k]} ({self.cause(self.sides(k))})" for k in self.kinked(columns)]
        return (
            f"At a kink, so these are {side}-hand derivatives: {listing(kinks, 3)}."
            if kinks
            else None
        )

    def range(self, k: int) -> Range:
        value, sides = float(self.optimum.theta[k]), self.sides(k)
        if sides.is_kink:
            return Range(value, value, value, self.cause(sides), self.cause(sides), True)
        down, up = (reach(self.structure, sign * self.axis(k)) for sign in (-1, 1))
        names = self.optimum.program.constraint_names
        ends = ["" if end.constraint is None else names[end.constraint] for end in (down, up)]
        return Range(
            value,
            value - down.length,
            value + up.length,
            ends[0],
            ends[1],
            is_exact(self.structure, k),
        )

    def kink_table(
        self, columns: Sequence[int], labels: pd.Index, objective_slope: Callable[[Piece], float]
    ) -> pd.DataFrame:
        """A row for each parameter at a kink: its constraints, and the objective's two slopes."""
        kinked = self.kinked(columns)
        rows = [
            (self.names(sides), -objective_slope(sides.left), objective_slope(sides.right))
            for sides in map(self.sides, kinked)
        ]
        index = labels[np.isin(columns, kinked)]
        return pd.DataFrame(rows, index, ["constraints", "objective_left", "objective_right"])

    def check_table(
        self, columns: Sequence[int], labels: pd.Index, readings: Readings, tolerance: float
    ) -> pd.DataFrame:
        """Compare each reading's derivative with finite differences; one-sided at a kink."""
        tables = [self._check(k, readings, tolerance) for k in columns]
        if not tables:
            return pd.DataFrame()
        return pd.concat(tables, keys=list(labels), names=labels.names)

    def _check(self, k: int, readings: Readings, tolerance: float) -> pd.DataFrame:
        sides, axis = self.sides(k), self.axis(k)
        analytic = readings.slopes(sides.right)
        numeric, error = differences.compare(
            lambda step: readings.values(self.optimum.theta + step * axis),
            analytic,
            readings.size,
            step_unit(self.optimum, axis),
            sides.is_kink,
            tolerance,
        )
        columns = {
            "analytic": analytic + 0.0,
            "finite_difference": numeric + 0.0,
            "error": error,
            "kink": sides.is_kink,
            "agrees": (error <= tolerance) | (np.isnan(analytic) & sides.is_kink),
        }
        return pd.DataFrame(columns, readings.labels)
