"""Why a dispatch is what it is, and how it moves: KKT sensitivities in MW and $."""

import warnings
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from pomodel.algebra import is_auxiliary
from pomodel.display import Displayed
from pomodel.engine.compiled import CompiledOPF, RobustState
from pomodel.engine.lines import OVERLOAD_MW, Lines
from pomodel.engine.screening import Solved, solve_screened
from pomodel.errors import listing, unknown
from pomodel.explain.quantities import Quantities
from pomodel.explain.wording import Limit, flow_limit, limit_of
from pomodel.model import GRID_PARAMS
from sensitivity import KinkWarning, NotUniqueWarning, Solution
from sensitivity.analyse.analysis import Analysis, Range, Readings
from sensitivity.analyse.change import step_unit
from sensitivity.analyse.kinks import Piece
from sensitivity.solve.optimum import Optimum
from sensitivity.sparse import Array, Mask

Names = str | Iterable[str] | None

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

    def __init__(self, solved: Solved, analysis: Analysis, kept: Lines) -> None:
        self._solved, self._compiled, self._kept = solved, solved.compiled, kept
        self._analysis, self._optimum = analysis, analysis.optimum
        self._quantities = Quantities(solved.compiled)
        self.solution = Solution(analysis)

    @property
    def binding(self) -> pd.DataFrame:
        """A row for each limit that holds the dispatch, by its Pyomo name.

        The columns are the size of its shadow `price`, its `state`, whether that price is `unique`,
        and its `meaning` in words. Limits that only keep an idle generator at 0 are left out.
        """
        table, program = self.solution.constraints, self._optimum.program
        table = table.loc[pd.Index(program.constraint_names, name="constraint")[self._limits()]]
        columns = {"price": table.multiplier.abs(), "state": table.state, "unique": table.unique}
        return pd.DataFrame(columns).assign(meaning=[*map(self.describe, table.index)])

    def _limits(self) -> Mask:
        """The rows and bounds that `binding` lists."""
        qp, x, rows = self._optimum.qp, self._optimum.x, self._optimum.program.constraints
        in_use = np.bincount(qp.A.row, np.abs(qp.A.value * x[qp.A.col]), qp.m) > 1e-9
        in_use &= ~np.array([is_auxiliary(row) for row in rows], dtype=bool)
        limits = np.append(in_use, np.abs(x) > 1e-9)
        return limits & (qp.lower < qp.upper) & self._analysis.structure.active

    def describe(self, constraint: str, as_change: bool = False) -> str:
        """A constraint in an operator's words.

        Args:
            constraint: Its Pyomo name, as in `binding`, `kinks` or `ranges`.
            as_change: Say what happens at the end of a range, and not what holds now.
        """
        layout, position = self._compiled.layout, self._positions.get(constraint)
        if position is not None:
            limit = self._limit_at(position)
        elif (number := layout.limits.number(constraint[5:-1])) is not None:
            limit = flow_limit(layout, number)  # It is left out of the KKT system.
        else:
            raise unknown("constraint", constraint, self._positions)
        is_active = position is not None and self._analysis.structure.active[position]
        return limit.said(as_change, is_active)

    def _limit_at(self, position: int) -> Limit:
        return limit_of(self._solved, self._optimum, position)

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
        rows, (columns, labels) = self._rows(of), self._columns(wrt)
        pieces = self._analysis.pieces(columns, side)
        for message in self._analysis.kink_messages(columns, self._analysis.kinked(columns), side):
            warnings.warn(message, KinkWarning, stacklevel=2)
        index = self._quantities.index[rows]
        if len(loose := self.not_unique.intersection(index)):
            names = listing(f"{quantity} of {element}" for quantity, element in loose)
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
        return self._quantities.index[self._quantities.loose(self._analysis.structure)]

    def kinks(self, wrt: Names = None) -> pd.DataFrame:
        """The parameters that sit at a kink.

        Args:
            wrt: The parameters to look at; None means all.

        Returns:
            A row for each, with the `constraints` that make the kink, and the slopes of the
            objective for a fall (`objective_left`) and for a rise (`objective_right`).
        """
        columns, labels = self._columns(wrt)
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
        columns, labels = self._columns(wrt)
        return pd.DataFrame([*map(self._range, columns)], labels, Range._fields)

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
        columns, labels = self._columns(wrt)
        loose = self._quantities.loose(self._analysis.structure)
        rows = [k for k in self._rows(of) if not loose[k]]
        fresh = self._fresh()
        readings = Readings(
            labels=self._quantities.index[rows],
            values=lambda theta: self._quantities.values(fresh(theta))[rows],
            slopes=lambda piece: self._slopes(piece)[rows],
            size=np.full(len(rows), _CHECKED_SIZE),
            unit=lambda k: step_unit(self._optimum, self._analysis.axis(k)),
        )
        return self._analysis.check_table(columns, labels, readings, tolerance)

    def _fresh(self) -> Callable[[Array], Optimum]:
        """A new solve at any θ."""
        solver, start = self._solved.solver, self._solved.needed._replace(guess=None)
        return lambda theta: solve_screened(self._compiled, solver, theta, start).optimum

    def _slopes(self, piece: Piece) -> Array:
        point, jumps = piece.point, np.isnan(piece.slopes[0])
        has_moved = point is not self._optimum
        # The solution may jump into a line that is left out here.
        if point is None or (has_moved and self._overload(point.x, point.theta)[0] > OVERLOAD_MW):
            return np.full(len(self._quantities.index), np.nan)
        slopes = self._quantities.slopes(piece)
        if jumps.any():
            slopes[self._quantities.moved_by(self._optimum, jumps)] = np.nan
        return slopes

    def _overload(self, x: Array, theta: Array) -> tuple[float, str]:
        state = RobustState(self._compiled, x, theta, self._compiled.parameters.atoms(theta))
        return worst_left_out(state, self._compiled, self._kept)

    def _range(self, k: int) -> Range:
        found = self._analysis.range(k)
        if found.lower == found.upper:
            return found
        dx, axis = self._analysis.sides(k).right.slopes[0], self._analysis.axis(k)

        def overload(step: float) -> tuple[float, str]:
            return self._overload(self._optimum.x + step * dx, self._optimum.theta + step * axis)

        for end in ("lower", "upper"):
            step = _first_root(
                overload, float(np.clip(getattr(found, end) - found.value, -1e7, 1e7))
            )
            if step is not None:
                ended: dict[str, Any] = {
                    end: found.value + step,
                    f"{end}_ended_by": overload(step)[1],
                }
                found = found._replace(**ended)
        return found

    def _rows(self, of: Names) -> list[int]:
        names = self._quantities.index.get_level_values("of")
        return [
            int(k)
            for name in _chosen(of, self._quantities.names, "quantity")
            for k in np.flatnonzero(names == name)
        ]

    def _columns(self, wrt: Names) -> tuple[list[int], pd.MultiIndex]:
        return parameter_columns(self._compiled, wrt)


def parameter_columns(compiled: CompiledOPF, wrt: Names) -> tuple[list[int], pd.MultiIndex]:
    """The positions in θ of these Params, and their labels."""
    positions, hidden = compiled.positions, (*GRID_PARAMS, "on_least", "on_most")
    if compiled.plans_on_ac:
        hidden += ("line_limit_mw",)  # AC has line_limit_mva.
    names = _chosen(wrt, [name for name in positions if name not in hidden], "parameter")
    components = compiled.parameters.components
    labels = [(name, _label(components[k].index())) for name in names for k in positions[name]]
    index = pd.MultiIndex.from_tuples(labels, names=["wrt", "parameter"])
    return [int(k) for name in names for k in positions[name]], index


def worst_left_out(state: RobustState, compiled: CompiledOPF, kept: Lines) -> tuple[float, str]:
    """The largest overload among the limits that the KKT system leaves out, and its name."""
    watched, overload, _ = state.loading
    # An outage that only repeats a line's own limit stays at 0, give or take round-off.
    overload = overload - 2 * OVERLOAD_MW * (watched.numbers >= len(compiled.layout.rated))
    left_out = np.flatnonzero(~np.isin(watched.numbers, list(kept)))
    if not len(left_out):
        return -1.0, ""
    worst = left_out[overload[left_out].argmax()]
    return float(overload[worst]), f"line[{compiled.layout.limits.name(watched.numbers[worst])}]"


def explain(solved: Solved) -> Explanation:
    optimum, kept = solved.binding_only()
    return Explanation(solved, Analysis(optimum, solved.solver), kept)


def _first_root(overload: Callable[[float], tuple[float, str]], far: float) -> float | None:
    """Overload is convex along a line, and negative at 0, so it crosses 0 once at most."""
    if overload(far)[0] <= 0:
        return None
    return float(brentq(lambda step: overload(step)[0], 0, far, xtol=1e-9))


def _chosen(names: Names, known: Iterable[str], what: str) -> list[str]:
    if names is None:
        return list(known)
    chosen = [names] if isinstance(names, str) else list(names)
    for name in chosen:
        if name not in known:
            raise unknown(what, name, known)
    return list(dict.fromkeys(chosen))


def _label(key: Any) -> str:
    if isinstance(key, tuple):
        return ",".join(map(str, key))
    return "" if key is None else str(key)
