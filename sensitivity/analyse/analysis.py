"""Questions about one parameter at a time: its two sides, its range, and its check."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sensitivity.analyse import differences
from sensitivity.analyse.change import step_unit
from sensitivity.analyse.kinks import BothSides, Piece
from sensitivity.analyse.ranging import close_end, is_exact, reach
from sensitivity.analyse.structure import Structure
from sensitivity.clock import seconds_left
from sensitivity.errors import ModelError, RegularityWarning, listing
from sensitivity.solve.conditioning import warn_if_ill_conditioned
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.single import refine_to_roundoff, report_fallback, solve_single
from sensitivity.solve.solvers import Solver
from sensitivity.sparse import Array

NEAR = 1e-7
"""A kink within this share of a parameter's size gets a warning too."""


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
    and `size` is that of the numbers they are computed from. `unit` gives a parameter's own size.
    """

    labels: pd.Index
    values: Callable[[Array], Array]
    slopes: Callable[[Piece], Array]
    size: Array
    unit: Callable[[int], float]


class Analysis:
    """Parameters are given by their position in θ.

    `faults` has a sentence for each condition that the derivatives rest on, and that fails.
    """

    is_local = False
    faults: Sequence[str] = ()

    def __init__(self, optimum: Optimum, solver: Solver) -> None:
        self.optimum, self.solver = refine_to_roundoff(optimum, solver), solver
        assert self.optimum.checked_point is not None
        self.structure = Structure(self.optimum.checked_point, self.optimum)
        self._sides: dict[int, BothSides] = {}

    def solved_at(self, theta: Array) -> Optimum:
        return solve_single(self.optimum.program, theta, self.solver)

    def adjoint(self, on_x: Array, on_y: Array, columns: Iterable[int]) -> Array:
        """∇θ (on_x · x + on_y · y). In these `columns`, it is that for a rise at any kink."""
        moves, shifts = self.structure.loose
        is_unique = not (on_x[moves].any() or on_y[shifts].any())
        gradient = self.optimum.adjoint(on_x, on_y, nearest=not is_unique)
        for k in self.rough(columns):
            dx, dy = self.sides(k).right.slopes
            gradient[k] = on_x[on_x != 0] @ dx[on_x != 0] + on_y[on_y != 0] @ dy[on_y != 0]
        return gradient

    def report(self, where: str = "") -> None:
        """Give the warnings of a solve. A fault would explain any doubt about round-off."""
        report_fallback(self.optimum.solver, self.optimum.failures, depth=4)
        self.report_faults(3, where)
        if not self.faults:
            warn_if_ill_conditioned(self.optimum, depth=4)

    def report_faults(self, depth: int, where: str = "") -> None:
        if self.faults:
            outcome = "A derivative is NaN unless finite differences confirm it."
            message = f"{where}{' '.join(self.faults)} {outcome}"
            warnings.warn(message, RegularityWarning, stacklevel=depth + 1)

    def axis(self, k: int) -> Array:
        direction = np.zeros(len(self.optimum.theta))
        direction[k] = 1
        return direction

    def along(self, direction: Array) -> BothSides:
        corners = self.optimum.program.parameters.corners(self.optimum.theta, direction)
        right, left = (Piece(self.structure, self.solver, d) for d in (direction, -direction))
        return BothSides(right, left, corners)

    def sides(self, k: int) -> BothSides:
        seconds_left()
        if k not in self._sides:
            self._sides[k] = self.along(self.axis(k))
        return self._sides[k]

    def pieces(self, columns: Iterable[int], side: str) -> list[tuple[float, Piece]]:
        """Each parameter's piece on that side, with the sign that makes its slope a derivative."""
        if side not in ("left", "right"):
            raise ModelError(f"side must be 'left' or 'right', not {side!r}.")
        return [(1.0 if side == "right" else -1.0, getattr(self.sides(k), side)) for k in columns]

    def rough(self, columns: Iterable[int]) -> list[int]:
        """Those whose derivatives do not come from the KKT matrix alone."""
        suspects = self._suspects(list(columns), lambda piece: not piece.is_smooth)
        return [k for k in suspects if self.sides(k).corners or not self.sides(k).right.is_smooth]

    def kinked(self, columns: Iterable[int]) -> list[int]:
        return [k for k in self.rough(columns) if self.sides(k).is_kink]

    def kinked_in_value(self, columns: Iterable[int]) -> list[int]:
        """Those at which the optimal value itself has a kink, which takes far less work."""
        suspects = self._suspects(list(columns), lambda piece: piece.breaks_a_tie)
        return [k for k in suspects if self.sides(k).value_has_kink]

    def _suspects(self, columns: list[int], is_suspect: Callable[[Piece], bool]) -> list[int]:
        """One random mix of the parameters often shows that none needs a look of its own."""
        if len(columns) <= 3 or all(k in self._sides for k in columns):
            return columns
        mix = np.zeros(len(self.optimum.theta))
        mix[columns] = np.random.default_rng(0).uniform(1, 2, len(columns))
        sides = self.along(mix)
        return columns if sides.corners or is_suspect(sides.right) else []

    def names(self, sides: BothSides) -> list[str]:
        return [self.optimum.program.constraint_names[k] for k in sides.constraints]

    def cause(self, sides: BothSides) -> str:
        if causes := [*sides.corners, *self.names(sides)]:
            return listing(causes, 2)
        names = self.optimum.program.variable_names
        if len(jumps := np.flatnonzero(sides.right.jumps | sides.left.jumps)):
            return f"a jump in {listing(names[k] for k in jumps)}"
        return "it acts on a variable or dual that is not unique"

    def kink_messages(self, columns: Iterable[int], kinked: Sequence[int], side: str) -> list[str]:
        """One for the parameters that are `kinked`, and one for the others that nearly are."""
        others = sorted(set(columns) - set(kinked))
        messages = self._kink_message(kinked, side), self._near_kink_message(others, side)
        return [message for message in messages if message is not None]

    def _kink_message(self, kinked: Sequence[int], side: str) -> str | None:
        if not kinked:
            return None
        names = self.optimum.program.parameters.names
        kinks = [f"{names[k]} ({self.cause(self.sides(k))})" for k in kinked[:3]]
        listed = listing([*kinks, *kinked[3:]], 3)
        return f"At a kink, so these are {side}-hand derivatives: {listed}."

    def _near_kink_message(self, columns: Iterable[int], side: str) -> str | None:
        """Names the parameters whose derivative on that side holds for next to no change."""
        if not self.structure.nearly_degenerate.any():
            return None
        names, near = self.optimum.program.parameters.names, []
        for k in columns:
            seconds_left()
            sides = self._sides.get(k) or self.along(self.axis(k))  # Thousands need not be kept.
            end = close_end(getattr(sides, side), NEAR * self.unit(k))
            if end is not None and end.constraint is not None:
                constraint = self.optimum.program.constraint_names[end.constraint]
                near.append(f"{names[k]} ({constraint}, after {end.length:.0e})")
        if not near:
            return None
        return f"So near a kink that these derivatives hardly hold at all: {listing(near, 3)}."

    def unit(self, k: int) -> float:
        """The size of a parameter, or 1 if it has none."""
        size = abs(float(self.optimum.theta[k]))
        return size if 0 < size < np.inf else 1.0

    def step_unit(self, k: int) -> float:
        """Return the size of the first step that finite differences take in a parameter."""
        return step_unit(self.optimum, self.axis(k))

    def range(self, k: int) -> Range:
        value, sides = float(self.optimum.theta[k]), self.sides(k)
        if sides.is_kink:
            return Range(value, value, value, self.cause(sides), self.cause(sides), True)
        down, up = (reach(self.structure, sign * self.axis(k)) for sign in (-1, 1))
        names = self.optimum.program.constraint_names
        ends = ["" if end.constraint is None else names[end.constraint] for end in (down, up)]
        exact = not self.is_local and is_exact(self.structure, k)
        return Range(value, value - down.length, value + up.length, ends[0], ends[1], exact)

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
        """Compare each reading's derivative with finite differences, on each side by itself."""
        here = readings.values(self.optimum.theta)
        tables = [self._check(k, readings, here, tolerance) for k in columns]
        if not tables:
            return pd.DataFrame()
        return pd.concat(tables, keys=list(labels), names=labels.names)

    def _check(self, k: int, readings: Readings, here: Array, tolerance: float) -> pd.DataFrame:
        sides, axis, size = self.sides(k), self.axis(k), readings.size + np.abs(here)

        def values(step: float) -> Array:
            return readings.values(self.optimum.theta + step * axis)

        tables, errors = [], []
        for suffix, sign, piece in (("", 1, sides.right), ("_left", -1, sides.left)):
            analytic, unit = sign * readings.slopes(piece), sign * readings.unit(k)
            found = differences.one_sided(values, here, size, unit, tolerance)
            slopes = {"analytic": analytic + 0.0, "finite_difference": found.slope + 0.0}
            tables.append({name + suffix: column for name, column in slopes.items()})
            errors.append(differences.error(analytic, found, size, unit))
        error = np.maximum(*errors)
        verdict = {"error": error, "kink": sides.is_kink, "agrees": error <= tolerance}
        right, left = tables
        return pd.DataFrame(right | verdict | left, readings.labels)
