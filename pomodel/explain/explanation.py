"""Why a plan is what it is, and how it moves: KKT sensitivities in MW and $."""

import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from pomodel.display import Displayed
from pomodel.errors import unknown
from pomodel.explain.quantities import Names, Quantities, parameter_columns
from pomodel.explain.subject import subject_of
from pomodel.formulation.lines import OVERLOAD_MW
from pomodel.formulation.wording import Listed, wording_of
from pomodel.planning.solved import Solved
from sensitivity import KinkWarning, NotUniqueWarning, Solution
from sensitivity.core import Array, CheckedQuantities, Mask, Piece, Range, listing

_CHECKED_SIZE = 1e4
"""Prices and flows are computed from numbers of about this size, which sets their round-off."""


class Explanation(Displayed):
    """The result of `Dispatch.explain`: what binds, and how the dispatch moves, in MW and $.

    The argument `of` names one quantity or a list of them: "objective", "dispatch_mw",
    "reserve_up_mw", "reserve_down_mw", "curtailment_mw", "participation", "flow_mw", "link_mw"
    and "price".

    The argument `wrt` names the model's mutable Params: the set's fields, such as "half_width_mw",
    and "demand_mw", "forecast_mw", "line_limit_mw", "energy_price", "reserve_price" and any of your
    own. With contingencies, there is also "emergency_limit_mw". At a kink, derivatives are
    one-sided, as in `sensitivity.Solution`.

    On AC, the quantities include "flow_mvar", "losses_mw", and for each bus "voltage_pu",
    "angle_deg", "reactive_mvar" and "reactive_price". The ratings are "line_limit_mva", and each
    bus also has "demand_mvar", "qmin_mvar", "qmax_mvar", "min_voltage_pu" and "max_voltage_pu".

    In a horizon of several periods, an element is labelled as in "G1 in 2025-04-28 17:00:00".

    Attributes:
        solution: The `Solution` of the model with the lines that bind, under its Pyomo names.

    Examples:
        ```python
        explanation = dispatch.explain()
        print(explanation.binding)
        print(explanation.objective_gradient("half_width_mw"))  # the cost of a wider set, in $/MWh
        print(explanation.jacobian("reserve_up_mw", "half_width_mw"))
        ```
    """

    def __init__(self, solved: Solved) -> None:
        self._solved = solved
        self._subject = subject_of(solved)
        self._analysis = self._subject.analysis
        self._optimum = self._analysis.optimum
        self._quantities = Quantities(self._subject)
        self._analysis.report_faults(3)
        self.solution = Solution(self._analysis)

    @property
    def binding(self) -> pd.DataFrame:
        """A row for each limit that holds the dispatch, by its Pyomo name.

        The columns are the size of its shadow `price`, its `state`, whether that price is `unique`,
        and its `meaning` in words. Limits that only keep an idle generator at 0 are left out.
        """
        names = pd.Index(self._optimum.program.constraint_names, name="constraint")
        table = self.solution.constraints.loc[names[self._is_listed()]]
        columns = {"price": table.multiplier.abs(), "state": table.state, "unique": table.unique}
        return pd.DataFrame(columns).assign(meaning=list(map(self.describe, table.index)))

    def _is_listed(self) -> Mask:
        """Mark the rows and bounds that `binding` lists."""
        qp = self._optimum.qp
        x = self._optimum.x
        row_sizes = np.bincount(qp.A.row, np.abs(qp.A.value * x[qp.A.col]), qp.m)
        is_in_use = np.append(row_sizes, np.abs(x)) > 1e-9
        binds = is_in_use & (qp.lower < qp.upper) & self._analysis.structure.active
        has_a_price = self._subject.has_a_price
        is_listed = np.zeros(len(binds), dtype=bool)
        for position in np.flatnonzero(binds | has_a_price).tolist():
            wording = wording_of(self._subject.locate(position).member)
            is_listed[position] = {
                Listed.IF_ACTIVE: binds[position],
                Listed.IF_PRICED: binds[position] and has_a_price[position],
                Listed.IF_PRICED_AS_EQUALITY: has_a_price[position],
                Listed.NEVER: False,
            }[Listed.IF_ACTIVE if wording is None else wording.listed]
        return is_listed

    def describe(self, constraint: str, as_change: bool = False) -> str:
        """A constraint in an operator's words.

        Args:
            constraint: Its Pyomo name, as in `binding`, `kinks` or `ranges`.
            as_change: Say what happens at the end of a range, and not what holds now.
        """
        position = self._positions.get(constraint)
        if position is not None:
            period, wording = self._subject.wording_at(position)
            is_active = bool(self._analysis.structure.active[position])
            return self._solved.when(period, wording.sentence(as_change, is_active))
        left_out = self._subject.wording_of_left_out(constraint)
        if left_out is None:
            raise unknown("constraint", constraint, self._positions)
        period, wording = left_out
        return self._solved.when(period, wording.sentence(as_change, is_active=False))

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self._optimum.program.constraint_names)}

    def _overview(self) -> tuple[list[str], list[pd.DataFrame]]:
        binding = self.binding.sort_values("price", ascending=False, kind="stable")
        table = binding.set_index("meaning")[["price"]].rename_axis(None).round(2)
        return ["What binds, with its price in $/MWh:" if len(table) else "Nothing binds."], [table]

    def jacobian(self, of: Names = None, wrt: Names = None, side: str = "right") -> pd.DataFrame:
        """The derivatives of some quantities with respect to some parameters.

        Args:
            of: The quantities; None means all.
            wrt: The parameters; None means all.
            side: At a kink, "right" gives the derivative for a rise and "left" that for a fall.

        Returns:
            A table whose rows are (of, element), such as ("dispatch_mw", "G1"), and whose columns
            are (wrt, parameter), such as ("half_width_mw", "W1").
        """
        rows = self._quantities.rows(of)
        columns, labels = parameter_columns(self._solved, wrt)
        pieces = self._analysis.pieces(columns, side)
        for message in self._analysis.kink_messages(columns, self._analysis.kinked(columns), side):
            warnings.warn(message, KinkWarning, stacklevel=2)
        index = self._quantities.index[rows]
        not_unique = self.not_unique.intersection(index)
        if len(not_unique):
            names = listing(f"{quantity} of {element}" for quantity, element in not_unique)
            message = f"Not unique, and so neither is its derivative: {names}."
            warnings.warn(message, NotUniqueWarning, stacklevel=2)
        table = [sign * self._slopes(piece)[rows] for sign, piece in pieces]
        return pd.DataFrame(np.reshape(table, (len(columns), len(rows))).T + 0.0, index, labels)

    def objective_gradient(self, wrt: Names = None, side: str = "right") -> pd.Series:
        """The change in `Dispatch.objective`, in $/h per unit of each parameter.

        Args:
            wrt: The parameters; None means all.
            side: At a kink, "right" gives the derivative for a rise and "left" that for a fall.
        """
        return self.jacobian("objective", wrt, side).iloc[0].rename("gradient")

    @property
    def not_unique(self) -> pd.MultiIndex:
        """The quantities that another optimum, or another set of duals, would change."""
        return self._quantities.index[self._quantities.is_not_unique]

    def kinks(self, wrt: Names = None) -> pd.DataFrame:
        """The parameters that sit at a kink.

        Args:
            wrt: The parameters to look at; None means all.

        Returns:
            A row for each, with the `constraints` that make the kink, and the slopes of the
            objective for a fall (`objective_left`) and for a rise (`objective_right`).
        """
        columns, labels = parameter_columns(self._solved, wrt)
        return self._analysis.kink_table(columns, labels, lambda piece: self._slopes(piece)[0])

    def ranges(self, wrt: Names = None) -> pd.DataFrame:
        """How far each parameter can move by itself before other limits bind.

        Every line is taken into account, whether it is in the KKT system or not.

        Args:
            wrt: The parameters; None means all.

        Returns:
            A row for each parameter, with the columns of `Solution.ranges`: `value`, `lower`,
            `upper`, `lower_ended_by`, `upper_ended_by` and `exact`.
        """
        columns, labels = parameter_columns(self._solved, wrt)
        return pd.DataFrame(list(map(self._range, columns)), labels, Range._fields)

    def check(self, of: Names = None, wrt: Names = None, tolerance: float = 1e-4) -> pd.DataFrame:
        """Compare derivatives with finite differences of fresh solves of the whole OPF.

        Args:
            of: The quantities; None means all. Those that are not unique are left out.
            wrt: The parameters; None means all. Each takes several solves.
            tolerance: The largest relative error that counts as agreement.

        Returns:
            A row for each parameter and quantity, with the columns of `Solution.check`. `agrees`
            has the verdict.
        """
        columns, labels = parameter_columns(self._solved, wrt)
        rows = [k for k in self._quantities.rows(of) if not self._quantities.is_not_unique[k]]
        readings = CheckedQuantities(
            labels=self._quantities.index[rows],
            values=lambda theta: self._quantities.values(self._subject.solve_at(theta))[rows],
            derivatives=lambda piece: self._slopes(piece)[rows],
            size=np.full(len(rows), _CHECKED_SIZE),
            unit=self._analysis.step_unit,
        )
        return self._analysis.check_table(columns, labels, readings, tolerance)

    def _slopes(self, piece: Piece) -> Array:
        """Return the derivative of every quantity along a piece; NaN for one that has none."""
        point = piece.point
        no_slopes = np.full(len(self._quantities.index), np.nan)
        if point is None:
            return no_slopes
        # The solution may jump into a line that is left out here.
        has_jumped = point is not self._optimum
        if has_jumped and self._subject.worst_left_out(point.x, point.theta)[0] > OVERLOAD_MW:
            return no_slopes
        slopes = self._quantities.slopes(piece)
        jumps = np.isnan(piece.derivatives[0])
        if jumps.any():
            slopes[self._quantities.moved_by(jumps)] = np.nan
        return slopes

    def _range(self, k: int) -> Range:
        """Return one parameter's range, cut short where a line that is left out would bind."""
        found = self._analysis.range(k)
        if found.lower == found.upper:
            return found
        dx = self._analysis.sides(k).right.derivatives[0]
        axis = self._analysis.axis(k)

        def overload(step: float) -> tuple[float, str]:
            x = self._optimum.x + step * dx
            return self._subject.worst_left_out(x, self._optimum.theta + step * axis)

        down = _first_root(overload, max(found.lower - found.value, -1e7))
        if down is not None:
            found = found._replace(lower=found.value + down, lower_ended_by=overload(down)[1])
        up = _first_root(overload, min(found.upper - found.value, 1e7))
        if up is not None:
            found = found._replace(upper=found.value + up, upper_ended_by=overload(up)[1])
        return found


def _first_root(overload: Callable[[float], tuple[float, str]], far: float) -> float | None:
    """Overload is convex along a line, and negative at 0, so it crosses 0 once at most."""
    if overload(far)[0] <= 0:
        return None
    return float(brentq(lambda step: overload(step)[0], 0, far, xtol=1e-9))
