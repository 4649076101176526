"""The AC redispatch of a plan, in the form that the DC one has."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pomodel.ac.real_time import put_real_time_on_ac
from pomodel.ac.solver import ac_solver
from pomodel.ac.state import ACState, Columns
from pomodel.engine.compiled import CompiledModel
from pomodel.engine.lines import Lines
from pomodel.network.ac_data import ac_data
from pomodel.realtime.second_stage import Outcomes, SecondStage
from pomodel.redispatch import Redispatch
from sensitivity.nonlinear.family import solve_local_family
from sensitivity.nonlinear.solving import LocalSolver, NonlinearCompiler
from sensitivity.solve.solvers import Solver
from sensitivity.sparse import Array, Index


class ACStage(SecondStage):
    """Each outcome is one nonlinear solve, with all lines."""

    compiler_type = NonlinearCompiler
    extend = staticmethod(put_real_time_on_ac)

    def __init__(self, day_ahead: CompiledModel) -> None:
        super().__init__(day_ahead)
        self._local, self.state = LocalSolver(self.compiler), Columns(self.model, self.compiler)
        for name in ("overload", "voltage_excess"):
            self.columns[name] = self.columns_of(name)
        self.ratings = self.parameters.positions(self.model.ratings.values())

    def outcomes(
        self, rows: Index, owners: Index, thetas: Array, solver: Solver, monitored: Lines
    ) -> Outcomes:
        """A plan's first outcome starts afresh, so that none depends on another plan."""
        follows = np.diff(owners, prepend=-1) == 0
        family = solve_local_family(self._local, thetas, ac_solver(solver), follows)
        return ACOutcomes(self, rows, family, Lines())


@dataclass(frozen=True, eq=False)
class ACOutcomes(Outcomes):
    """Overloads are in MVA. Each 0.01 per unit of voltage counts as a MW of emergency action."""

    stage: ACStage

    @cached_property
    def states(self) -> list[ACState]:
        return [self.stage.state.state(x) for x in self.family.x]

    @property
    def overloads(self) -> Array:
        return self.action("overload")

    @property
    def emergency(self) -> Array:
        return super().emergency + self.action("voltage_excess").sum(axis=1)

    def figures(self) -> dict[str, Array]:
        return super().figures() | {
            "losses_mw": np.array([state.losses_mw for state in self.states]),
            "voltage_excess_pu": self.action("voltage_excess").sum(axis=1) / 100,
        }


class ACRedispatch(Redispatch):
    _outcomes: ACOutcomes

    @property
    def lines(self) -> pd.DataFrame:
        data, stage = ac_data(self._layout), self._outcomes.stage
        table = self._outcomes.states[0].lines(data)
        rating = pd.Series(self._outcomes.family.thetas[0, stage.ratings], data.rated)
        overload = pd.Series(self._action("overload").round(6), list(stage.model.overload))
        return table.assign(
            limit_mva=rating.reindex(table.index, fill_value=np.inf),
            overload_mva=overload.reindex(table.index, fill_value=0.0),
        )

    @property
    def buses(self) -> pd.DataFrame:
        return super().buses.join(self._outcomes.states[0].buses(ac_data(self._layout)))
