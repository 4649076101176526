"""What binds in an AC OPF, and how its solution moves."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pomodel.ac.compiled import CompiledAC, PlanState, SolvedAC
from pomodel.ac.state import ACState
from pomodel.ac.wording import ac_limit_of
from pomodel.explain.explanation import Explanation, worst_left_out
from pomodel.explain.quantities import Quantities
from pomodel.explain.wording import Limit
from sensitivity import Solution
from sensitivity.analyse.kinks import Piece
from sensitivity.solve.optimum import Optimum
from sensitivity.sparse import Array


class ACExplanation(Explanation):
    _compiled: CompiledAC

    def __init__(self, solved: SolvedAC) -> None:
        self._kept, solved = solved.binding, solved.with_binding_margins()
        self._solved, self._compiled = solved, solved.compiled
        self._analysis = solved.compiled.local.analysed(solved.optimum, solved.solver)
        self._optimum, self._quantities = self._analysis.optimum, _Quantities(solved.compiled)
        self._analysis.report_faults(3)
        self.solution = Solution(self._analysis)

    def _limit_at(self, position: int) -> Limit:
        return ac_limit_of(self._solved, self._optimum, position)

    def _fresh(self) -> Callable[[Array], Optimum]:
        return self._analysis.solved_at

    def _overload(self, x: Array, theta: Array) -> tuple[float, str]:
        if self._compiled.model.component("margin") is None:
            return -1.0, ""
        state = PlanState(self._compiled, x, theta, self._compiled.parameters.atoms(theta))
        return worst_left_out(state, self._compiled, self._kept)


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
