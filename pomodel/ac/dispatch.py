"""A `Dispatch` on AC. That class documents the columns that are added here."""

from typing import Any

import pandas as pd

from pomodel.ac.compiled import PlanState, SolvedAC
from pomodel.ac.explanation import ACExplanation
from pomodel.dispatch import Dispatch
from pomodel.errors import InputError
from pomodel.explain.explanation import Explanation
from pomodel.explain.quantities import objective_gradient
from pomodel.exposure import Exposure
from pomodel.network.ac_data import ac_data, running_sources

_NO_AFFINE = "AC does not support the affine recourse, so it has no {}. Use a redispatch."


class ACDispatch(Dispatch):
    _solved: SolvedAC
    _state: PlanState

    @property
    def losses_mw(self) -> float:
        return self._state.ac.losses_mw

    @property
    def generators(self) -> pd.DataFrame:
        table, sources = super().generators, running_sources(self._layout, self.context)
        reactive = self._state.ac.shared_out(ac_data(self._layout), sources)
        return table.assign(reactive_mvar=reactive.reindex(table.index, fill_value=0.0))

    @property
    def lines(self) -> pd.DataFrame:
        table = self._state.ac.lines(ac_data(self._layout))
        return table.assign(worst_flow_mva=self._state.worst_mva, limit_mva=self._state.rating)

    @property
    def loading(self) -> pd.Series:
        lines = self.lines
        return (lines.worst_flow_mva / lines.limit_mva).rename("loading")

    @property
    def buses(self) -> pd.DataFrame:
        compiled = self._solved.compiled
        gradient = objective_gradient(self._optimum)
        table = self._state.ac.buses(ac_data(self._layout))
        return table.assign(
            demand_mw=self.context.demand_mw,
            demand_mvar=compiled.value("demand_mvar", self._optimum.theta),
            price=gradient[compiled.positions["demand_mw"]],
            reactive_price=gradient[compiled.positions["demand_mvar"]],
        )

    def explain(self) -> Explanation:
        return ACExplanation(self._solved)

    @property
    def exposure(self) -> Exposure:
        raise InputError(_NO_AFFINE.format("exposure"))

    def set_gradient(self, *_: Any, **__: Any) -> Any:
        raise InputError(_NO_AFFINE.format("gradient through the exposure"))
