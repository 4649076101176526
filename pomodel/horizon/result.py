"""The plan of several periods that were solved together, as labelled tables."""

from collections.abc import Sequence

import pandas as pd

from pomodel.dispatch import Dispatch
from pomodel.display import Displayed
from pomodel.explain.explanation import Explanation
from pomodel.horizon.explanation import HorizonExplanation
from pomodel.horizon.solved import SolvedHorizon
from pomodel.network.resources import Context
from pomodel.network.system import System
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
        each = zip(contexts, sets, solved.periods(), strict=True)
        self.periods = [Dispatch(system, *period) for period in each]
        self._solved, self._index = solved, pd.Index(solved.data.labels, name="period")

    def __repr__(self) -> str:
        return f"HorizonDispatch({len(self.periods):,} periods, objective={self.objective:,.2f} $)"

    def _overview(self) -> tuple[list[str], list[pd.DataFrame]]:
        lines = [f"Objective {self.objective:,.2f} $ over {len(self.periods):,} periods."]
        return [*lines, *filter(None, [search_sentence(self._solved)])], [self.dispatch_mw.round(2)]

    @property
    def weights(self) -> pd.Series:
        """The hours for which each period counts in the objective."""
        return pd.Series(self._solved.data.weights, self._index, name="weight")

    @property
    def objective(self) -> float:
        """The periods' objectives, added up by their `weights`, in $."""
        return float(self.weights.to_numpy() @ [period.objective for period in self.periods])

    @property
    def gap(self) -> float:
        """The share of the cost that another commitment could save, at the most."""
        return self._solved.gap

    @property
    def timed_out(self) -> bool:
        """Whether `mip_seconds` ended the search. Only then can a faster machine do better."""
        return self._solved.timed_out

    @property
    def dispatch_mw(self) -> pd.DataFrame:
        """Each generator's planned output. That of a storage is negative while it charges."""
        rows = [period.generators.dispatch_mw for period in self.periods]
        return pd.DataFrame(rows).set_axis(self._index)

    @property
    def on(self) -> pd.DataFrame:
        """1 or 0, for each unit that is committable, starts quickly or has a ramp limit."""
        return self._solved.on.set_axis(self._index)

    @property
    def energy_mwh(self) -> pd.DataFrame:
        """What each storage holds at the end of each period, if no reserve is called on."""
        return self._solved.energy.set_axis(self._index)

    @property
    def ramps(self) -> pd.DataFrame:
        """A row for each ramp that binds on the way into a period.

        The columns are the `unit` or link, the `direction`, and the `price`: the $ that one more
        MW of it would save.
        """
        table = self._solved.ramps
        return table.drop(columns="period").set_axis(self._index[table.period])

    def explain(self) -> Explanation:
        """What binds, and all derivatives, with the commitment fixed. The objective is in $."""
        return HorizonExplanation(self._solved)


def solved_horizon(plan: HorizonDispatch) -> SolvedHorizon:
    """The solver's view of a plan."""
    return plan._solved


def search_sentence(solved: SolvedHorizon) -> str:
    """What is known of the commitment; nothing if there was none to choose."""
    rules = solved.watches[0].compiled.layout.ties.rules
    proved = f"within {solved.gap:.3%} of the best (mip_gap is {rules.mip_gap:.3%})"
    if solved.timed_out:
        return (
            f"The search for {solved.data.span} ran out of its {rules.mip_seconds:g} s. This is "
            f"its best plan, {proved}. mip_seconds sets a longer time."
        )
    return f"The commitment is proved to be {proved}." if solved.was_searched else ""
