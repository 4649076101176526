"""What binds in an AC OPF, and how its solution moves."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pomodel.ac.compiled import CompiledAC, SolvedAC
from pomodel.ac.state import ACState
from pomodel.engine.lines import Lines
from pomodel.explain.explanation import Explanation
from pomodel.explain.quantities import Quantities
from pomodel.explain.wording import Limit, limit_of, line_name, nearest_bound, of_a_line
from sensitivity import Solution
from sensitivity.analyse.kinks import Piece
from sensitivity.solve.optimum import Optimum
from sensitivity.sparse import Array, Mask

_OF_A_BUS = {"voltage": "the voltage at bus {}", "reactive": "the reactive power at bus {}"}
_LAWS = {
    "active_balance": "active power balances at bus {0}",
    "reactive_balance": "reactive power balances at bus {0}",
    "active_law": "the voltages set the active flow on {0}",
    "reactive_law": "the voltages set the reactive flow on {0}",
    "reference": "bus {0} has the angle 0",
}


class ACExplanation(Explanation):
    def __init__(self, solved: SolvedAC) -> None:
        self._solved, self._compiled, self._kept = solved, solved.compiled, Lines()
        self._analysis = solved.compiled.local.analysed(solved.optimum, solved.solver)
        self._optimum, self._quantities = self._analysis.optimum, _Quantities(solved.compiled)
        self._analysis.report_faults(3)
        self.solution = Solution(self._analysis)

    def _limit_at(self, position: int) -> Limit:
        program, layout = self._optimum.program, self._compiled.layout
        member = [*program.constraints, *program.variables][position]
        kind, keys = member.parent_component().local_name, np.atleast_1d(member.index())
        block = member.parent_block()
        if block.parent_component() is self._compiled.model.component("margin"):
            return of_a_line(self._solved, layout.rated_names.index(block.index()), kind)
        if kind in _OF_A_BUS:
            return Limit(_OF_A_BUS[kind].format(*keys), nearest_bound(self._optimum, position))
        if kind in _LAWS:
            return Limit(_LAWS[kind].format(*keys))
        if kind == "angle_limit":
            return Limit(line_name(layout, keys[0]), "its angle limit")
        if kind in ("thermal_limit", "flow_in_room"):
            when = " at the forecast" if kind == "flow_in_room" else ""
            return Limit(line_name(layout, keys[0]), f"its limit at its {keys[1]}-bus", when)
        return limit_of(self._solved, self._optimum, position)

    def _limits(self) -> Mask:
        """A line's margins and its room only lead to its limit, which is listed once."""
        names = self._optimum.program.constraint_names
        leads_there = [name.startswith("flow_in_room[") or ".margin_" in name for name in names]
        return super()._limits() & ~np.array(leads_there)

    def _fresh(self) -> Callable[[Array], Optimum]:
        return self._analysis.solved_at

    def _overload(self, x: Array, theta: Array) -> tuple[float, str]:
        return -1.0, ""  # No line is left out.


class _Quantities(Quantities):
    """The prices are the multipliers of the balances, so they include the slope of π‖x‖²."""

    def __init__(self, compiled: CompiledAC) -> None:
        super().__init__(compiled)
        self._columns, model = compiled.columns, compiled.model
        buses, lines = list(model.buses), compiled.layout.network.lines.index
        self.demand = np.append(self.demand, compiled.positions["demand_mvar"])
        elements = {
            "flow_mw": lines,
            "flow_mvar": lines,
            "losses_mw": [""],
            **dict.fromkeys(["voltage_pu", "angle_deg", "reactive_mvar"], buses),
            **dict.fromkeys(["price", "reactive_price"], buses),
        }
        self._is_kept = ~self.index.get_level_values("of").isin(list(elements))
        labels = [(of, name) for of, names in elements.items() for name in names]
        self.index = pd.MultiIndex.from_tuples(
            [*self.index[self._is_kept], *labels], names=self.index.names
        )
        self.names = tuple(dict.fromkeys([*self.names, *elements]))

    def prices(self, optimum: Optimum) -> Array:
        return optimum.value_gradient()[self.demand]

    def price_slopes(self, optimum: Optimum, piece: Piece, dx: Array) -> Array:
        return -optimum.bound_gradient(piece.slopes[1])[self.demand]

    def primal(self, x: Array, theta: Array) -> Array:
        return self._with_ac(super().primal(x, theta), self._columns.state(x))

    def primal_change(self, x: Array, theta: Array, dx: Array, direction: Array) -> Array:
        changes = super().primal_change(x, theta, dx, direction)
        return self._with_ac(changes, self._columns.state(dx))

    def _with_ac(self, of_dc: Array, ac: ACState) -> Array:
        """All of these are linear in x. The DC figures lack the objective, which comes first."""
        decisions = of_dc[self._is_kept[1 : 1 + len(of_dc)]]
        flows = ac.active_flow[:, 0], ac.reactive_flow[:, 0], [ac.losses_mw]
        return np.concatenate([decisions, *flows, ac.voltage, np.degrees(ac.angle), ac.reactive])
