"""The plan of several periods that were solved together, as labelled tables."""

from collections.abc import Sequence

import pandas as pd

from pomodel.dispatch import Dispatch
from pomodel.display import Displayed
from pomodel.explain.explanation import Explanation
from pomodel.network.resources import Context
from pomodel.network.system import System
from pomodel.planning.linked import SolvedHorizon
from pomodel.sets import UncertaintySet


class HorizonDispatch(Displayed):
    """The result of `RobustOPF.solve_horizon`. Each table has a row for each period.

    Attributes:
        periods: Each period's `Dispatch`. Its energy cost includes its starts, stops and storage,
            and its prices are those with the commitment fixed.

    Examples:
        ```python
        opf = RobustOPF(dataclasses.replace(system, horizon=3))
        plan = opf.solve_horizon([system.context(demand) for demand in (700, 800, 900)])
        print(plan.dispatch_mw, plan.periods[2].buses.price)
        ```
    """

    def __init__(
        self,
        system: System,
        contexts: Sequence[Context],
        sets: Sequence[UncertaintySet],
        solved: SolvedHorizon,
    ) -> None:
        self.periods = [
            Dispatch(system, context, uncertainty, solved.plan_of(t))
            for t, (context, uncertainty) in enumerate(zip(contexts, sets, strict=True))
        ]
        self._solved = solved
        self._index = pd.Index(solved.horizon.labels, name="period")

    def __repr__(self) -> str:
        return f"HorizonDispatch({len(self.periods):,} periods, objective={self.objective:,.2f} $)"

    def _overview(self) -> tuple[list[str], list[pd.DataFrame]]:
        objective = f"Objective {self.objective:,.2f} $ over {len(self.periods):,} periods."
        lines = list(filter(None, [objective, self._solved.search_sentence]))
        return lines, [self.dispatch_mw.round(2)]

    @property
    def weights(self) -> pd.Series:
        """The hours for which each period counts in the objective."""
        return pd.Series(self._solved.horizon.lengths.weights, self._index, name="weight")

    @property
    def objective(self) -> float:
        """The periods' objectives, added up by their `weights`, in $."""
        return float(self.weights.to_numpy() @ [period.objective for period in self.periods])

    @property
    def gap(self) -> float:
        """The share of the cost that another commitment could save, at the most."""
        return self._solved.search["mip_gap"]

    @property
    def timed_out(self) -> bool:
        """Whether `mip_seconds` ended the search. Only then can a faster machine do better."""
        return bool(self._solved.search["timed_out"])

    @property
    def dispatch_mw(self) -> pd.DataFrame:
        """Each generator's planned output. That of a storage is negative while it charges."""
        rows = [period.generators.dispatch_mw for period in self.periods]
        return pd.DataFrame(rows).set_axis(self._index)

    @property
    def on(self) -> pd.DataFrame:
        """1 or 0, for each unit that is committable, starts quickly or has a ramp limit."""
        return self._solved.tables["on"].set_axis(self._index)

    @property
    def energy_mwh(self) -> pd.DataFrame:
        """What each storage holds at the end of each period, if no reserve is called on."""
        return self._solved.tables["energy_mwh"].set_axis(self._index)

    @property
    def ramps(self) -> pd.DataFrame:
        """A row for each ramp that binds on the way into a period.

        The columns are the `unit` or link, the `direction`, and the `price`: the $ that one more
        MW of it would save.
        """
        table = self._solved.tables["ramps"]
        return table.drop(columns="period").set_axis(self._index[table.period])

    def explain(self) -> Explanation:
        """What binds, and all derivatives, with the commitment fixed. The objective is in $."""
        return Explanation(self._solved)


def solved_horizon(plan: HorizonDispatch) -> SolvedHorizon:
    """Return the solve behind a plan."""
    return plan._solved
