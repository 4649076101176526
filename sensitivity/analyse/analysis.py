"""Questions about one parameter at a time: its two sides, its range, and its check."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sensitivity.analyse import differences
from sensitivity.analyse.change import step_unit
from sensitivity.analyse.kinks import BothSides, Piece
from sensitivity.analyse.ranging import first_breakpoint, is_linear_in, nearby_breakpoint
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
    """How far one parameter can move before the active set changes, and what changes there."""

    value: float
    lower: float
    upper: float
    lower_ended_by: str
    upper_ended_by: str
    exact: bool


class CheckedQuantities(NamedTuple):
    """Labelled quantities of an optimum, for a check of their derivatives.

    `values` gives them from a fresh solve at some θ, and `derivatives` gives theirs on a piece.
    `size` is that of the numbers they are computed from. `unit` gives a parameter's own size.
    """

    labels: pd.Index
    values: Callable[[Array], Array]
    derivatives: Callable[[Piece], Array]
    size: Array
    unit: Callable[[int], float]


class Analysis:
    """The one-sided derivatives of an optimum, by parameters given by their position in θ.

    `faults` has a sentence for each condition that the derivatives rest on, and that fails.
    """

    is_local = False
    faults: Sequence[str] = ()

    def __init__(self, optimum: Optimum, solver: Solver) -> None:
        self.optimum = refine_to_roundoff(optimum, solver)
        self.solver = solver
        assert self.optimum.checked_point is not None
        self.structure = Structure(self.optimum.checked_point, self.optimum)
        self._sides: dict[int, BothSides] = {}

    def solved_at(self, theta: Array) -> Optimum:
        return solve_single(self.optimum.program, theta, self.solver)

    def adjoint(self, on_x: Array, on_y: Array, columns: Iterable[int]) -> Array:
        """Return ∇θ (on_x · x + on_y · y). At a kink in these `columns`, it is that for a rise."""
        variables, multipliers = self.structure.nonunique
        is_unique = not (on_x[variables].any() or on_y[multipliers].any())
        gradient = self.optimum.adjoint(on_x, on_y, nearest=not is_unique)
        for k in self.nonsmooth(columns):
            dx, dy = self.sides(k).right.derivatives
            gradient[k] = weighted_sum(on_x, dx) + weighted_sum(on_y, dy)
        return gradient

    def report(self, where: str = "") -> None:
        """Give the warnings of a solve. A fault would explain any ill-conditioning."""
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
        """Return the direction in which only parameter k rises."""
        direction = np.zeros(len(self.optimum.theta))
        direction[k] = 1
        return direction

    def along(self, direction: Array) -> BothSides:
        corners = self.optimum.program.parameters.corners(self.optimum.theta, direction)
        right = Piece(self.structure, self.solver, direction)
        left = Piece(self.structure, self.solver, -direction)
        return BothSides(right, left, corners)

    def sides(self, k: int) -> BothSides:
        """Return the pieces for a rise and a fall of parameter k, and keep them."""
        seconds_left()
        if k not in self._sides:
            self._sides[k] = self.along(self.axis(k))
        return self._sides[k]

    def pieces(self, columns: Iterable[int], side: str) -> list[tuple[float, Piece]]:
        """Return each parameter's piece on that side, after the sign of its direction."""
        if side == "right":
            return [(1.0, self.sides(k).right) for k in columns]
        if side == "left":
            return [(-1.0, self.sides(k).left) for k in columns]
        raise ModelError(f"side must be 'left' or 'right', not {side!r}.")

    def nonsmooth(self, columns: Iterable[int]) -> list[int]:
        """Return the parameters whose derivatives do not come from the KKT matrix alone."""
        candidates = self._screen(list(columns), lambda piece: not piece.is_smooth)
        return [k for k in candidates if self.sides(k).corners or not self.sides(k).right.is_smooth]

    def kinked(self, columns: Iterable[int]) -> list[int]:
        """Return the parameters at which the solution has a kink."""
        return [k for k in self.nonsmooth(columns) if self.sides(k).is_kink]

    def kinked_in_value(self, columns: Iterable[int]) -> list[int]:
        """Return the parameters at which the optimal value has a kink, which is far less work."""
        candidates = self._screen(list(columns), lambda piece: piece.breaks_a_tie)
        return [k for k in candidates if self.sides(k).value_has_kink]

    def _screen(self, columns: list[int], is_candidate: Callable[[Piece], bool]) -> list[int]:
        """Return no parameter if one random mix of them is no candidate, and else all of them."""
        if len(columns) <= 3 or all(k in self._sides for k in columns):
            return columns
        mix = np.zeros(len(self.optimum.theta))
        mix[columns] = np.random.default_rng(0).uniform(1, 2, len(columns))
        sides = self.along(mix)
        return columns if sides.corners or is_candidate(sides.right) else []

    def _constraint_names(self, sides: BothSides) -> list[str]:
        return [self.optimum.program.constraint_names[k] for k in sides.constraints]

    def cause(self, sides: BothSides) -> str:
        """Say in words what makes a kink."""
        causes = [*sides.corners, *self._constraint_names(sides)]
        if causes:
            return listing(causes, 2)
        jumps = np.flatnonzero(sides.right.jumps | sides.left.jumps)
        if len(jumps):
            names = self.optimum.program.variable_names
            return f"a jump in {listing(names[k] for k in jumps)}"
        return "it acts on a variable or dual that is not unique"

    def kink_messages(self, columns: Iterable[int], kinked: Sequence[int], side: str) -> list[str]:
        """Return a warning for the `kinked` parameters, and one for those that nearly are."""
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
        """Name the parameters whose derivative on that side holds for next to no change."""
        if not self.structure.nearly_degenerate.any():
            return None
        names = self.optimum.program.parameters.names
        near = []
        for k in columns:
            seconds_left()
            sides = self._sides.get(k) or self.along(self.axis(k))  # Thousands need not be kept.
            piece = sides.right if side == "right" else sides.left
            end = nearby_breakpoint(piece, NEAR * self.unit(k))
            if end is not None and end.constraint is not None:
                constraint = self.optimum.program.constraint_names[end.constraint]
                near.append(f"{names[k]} ({constraint}, after {end.step:.0e})")
        if not near:
            return None
        return f"So near a kink that these derivatives hardly hold at all: {listing(near, 3)}."

    def unit(self, k: int) -> float:
        """Return the size of a parameter, or 1 if it has none."""
        size = abs(float(self.optimum.theta[k]))
        return size if 0 < size < np.inf else 1.0

    def step_unit(self, k: int) -> float:
        """Return the size of the first step that finite differences take in a parameter."""
        return step_unit(self.optimum, self.axis(k))

    def range(self, k: int) -> Range:
        """Find how far parameter k can move by itself before the active set changes."""
        value = float(self.optimum.theta[k])
        sides = self.sides(k)
        if sides.is_kink:
            cause = self.cause(sides)
            return Range(value, value, value, cause, cause, exact=True)
        down = first_breakpoint(sides.left)
        up = first_breakpoint(sides.right)
        names = self.optimum.program.constraint_names
        return Range(
            value,
            lower=value - down.step,
            upper=value + up.step,
            lower_ended_by="" if down.constraint is None else names[down.constraint],
            upper_ended_by="" if up.constraint is None else names[up.constraint],
            exact=not self.is_local and is_linear_in(self.structure, k),
        )

    def kink_table(
        self, columns: Sequence[int], labels: pd.Index, of_objective: Callable[[Piece], float]
    ) -> pd.DataFrame:
        """Tabulate each kink's constraints, and the objective's derivative on its two sides."""
        kinked = self.kinked(columns)
        rows = [
            (self._constraint_names(sides), -of_objective(sides.left), of_objective(sides.right))
            for sides in map(self.sides, kinked)
        ]
        index = labels[np.isin(columns, kinked)]
        return pd.DataFrame(rows, index, ["constraints", "objective_left", "objective_right"])

    def check_table(
        self,
        columns: Sequence[int],
        labels: pd.Index,
        quantities: CheckedQuantities,
        tolerance: float,
    ) -> pd.DataFrame:
        """Compare each quantity's derivative with finite differences, on each side by itself."""
        here = quantities.values(self.optimum.theta)
        tables = [self._check(k, quantities, here, tolerance) for k in columns]
        if not tables:
            return pd.DataFrame()
        return pd.concat(tables, keys=list(labels), names=labels.names)

    def _check(
        self, k: int, quantities: CheckedQuantities, here: Array, tolerance: float
    ) -> pd.DataFrame:
        sides = self.sides(k)
        axis = self.axis(k)
        size = quantities.size + np.abs(here)

        def values(step: float) -> Array:
            return quantities.values(self.optimum.theta + step * axis)

        def compare(sign: int, piece: Piece) -> tuple[Array, Array, Array]:
            analytic = sign * quantities.derivatives(piece)
            unit = sign * quantities.unit(k)
            found = differences.one_sided(values, here, size, unit, tolerance)
            error = differences.error(analytic, found, size, unit)
            return analytic + 0.0, found.quotient + 0.0, error  # Adding 0.0 turns −0 into 0.

        right, right_difference, right_error = compare(1, sides.right)
        left, left_difference, left_error = compare(-1, sides.left)
        error = np.maximum(right_error, left_error)
        columns = {
            "analytic": right,
            "finite_difference": right_difference,
            "error": error,
            "kink": sides.is_kink,
            "agrees": error <= tolerance,
            "analytic_left": left,
            "finite_difference_left": left_difference,
        }
        return pd.DataFrame(columns, quantities.labels)


def weighted_sum(weights: Array, derivatives: Array) -> float:
    """Return weights · derivatives, where a derivative that has no weight may be NaN."""
    has_weight = weights != 0
    return float(weights[has_weight] @ derivatives[has_weight])
