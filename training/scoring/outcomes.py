"""What plans cost when errors happen, as columns of figures with a row for each period."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pomodel import InputError, System
from pomodel.excess import EXCEEDED_MW, excess_at_risk
from pomodel.exposure import AffineResponse
from pomodel.formulation.objective import ADDED_COST, SCHEDULED_COSTS
from pomodel.planning.compiled import Plan
from pomodel.planning.solved import SEARCH_FIGURES, Solved
from pomodel.realtime import operate
from pomodel.status import Statuses
from sensitivity import Solver
from sensitivity.core import Array, Index
from training.samplers.tails import tail_outcomes

COST_PARTS = [*SCHEDULED_COSTS, "exceedance_cost"]
FIGURES = ["operating_cost", "penalised_cost", "exceedance_rate", *COST_PARTS, "shortfall_penalty"]
FURTHER_FIGURES = [
    ADDED_COST,
    "reserve_up_mw",
    "reserve_down_mw",
    "loss_of_load_probability",
    "shed_mw",
    "spill_mw",
    "dump_mw",
    "overload_mw",
    "redispatch_cost",
    "redispatch_exceedance_rate",
    "perfect_foresight_cost",
    "started_mw",
    "losses_mw",
    "voltage_excess_pu",
    *SEARCH_FIGURES,
]
"""A table has each of these only where it applies."""

Columns = dict[str, Array]


class RealTime(NamedTuple):
    """How errors are met: by the `affine` response, by a `redispatch`, or by both, side by side.

    With `scenarios`, a redispatch is solved only for a weighted sample of that many of a context's
    errors.
    """

    affine: bool = False
    redispatch: bool = False
    scenarios: int | None = None

    @classmethod
    def of(cls, recourse: str) -> "RealTime":
        return cls(affine=recourse == "affine", redispatch=recourse == "redispatch")


def checked_recourse(system: System, asked: str | None) -> str:
    """Return the name of the recourse that is `asked` for, or that of the system's default."""
    if system.ac and asked == "affine":
        raise InputError(
            'AC does not support the affine recourse in training or scoring. Use "redispatch".'
        )
    return asked or ("redispatch" if system.ac else "affine")


class Figures:
    """The outcomes of some periods, which are filled in a plan at a time."""

    def __init__(self, count: int) -> None:
        self.columns = {name: np.full(count, np.nan) for name in FIGURES}
        self.statuses = Statuses(count)

    def put(self, rows: Index | slice, columns: Mapping[str, Array | float]) -> None:
        for name, values in columns.items():
            self.columns.setdefault(name, np.full(len(self.statuses), np.nan))[rows] = values

    def put_solved(self, solved: Solved, errors: Sequence[Array], real_time: RealTime) -> None:
        """Enter the periods of one solve. `errors` has a sample for each of all periods."""
        self.statuses.put_solved(solved)
        for placed in solved.plans:
            self.put(placed.rows, solved.search)
            own = [errors[row] for row in placed.rows.tolist()]
            self.put_plan(placed.rows, placed.plan, own, real_time, solved.solver)

    def put_plan(
        self, rows: Index, plan: Plan, errors: Sequence[Array], real_time: RealTime, solver: Solver
    ) -> None:
        """Enter the periods of a plan, each of which has its sample of `errors`."""
        if real_time.affine:
            self.put(rows, _affine_figures(plan, errors))
        if not real_time.redispatch:
            return
        columns, statuses = redispatch_figures(plan, errors, solver, real_time.scenarios)
        if real_time.affine:
            self.put(rows, {"redispatch_cost": columns["operating_cost"]})
            self.put(rows, {"redispatch_exceedance_rate": columns["exceedance_rate"]})
        else:
            self.put(rows, columns)
            self.statuses.put(rows, statuses)

    def table(self, index: pd.Index) -> pd.DataFrame:
        main = {name: self.columns[name] for name in FIGURES}
        further = {name: self.columns[name] for name in FURTHER_FIGURES if name in self.columns}
        return pd.DataFrame(main | self.statuses.columns | further, index)

    @classmethod
    def joined(cls, parts: Sequence["Figures"]) -> "Figures":
        """Return the outcomes of consecutive parts as one."""
        whole = cls(sum(len(part.statuses) for part in parts))
        first = 0
        for part in parts:
            rows = first + np.arange(len(part.statuses))
            whole.put(rows, part.columns)
            whole.statuses.put(rows, part.statuses)
            first += len(rows)
        return whole


def _affine_figures(plan: Plan, errors: Sequence[Array]) -> Columns:
    response = AffineResponse(plan)
    cost = np.zeros(len(plan))
    rate = np.zeros(len(plan))
    for excess in excess_at_risk(response, errors):
        cost[excess.periods] = excess.cost(response.price)
        rate[excess.periods] = excess.exceedance_rate
    costs = plan.paid_costs | {"exceedance_cost": cost}
    return _cost_figures(plan, costs) | {"exceedance_rate": rate}


def redispatch_figures(
    plan: Plan,
    errors: Sequence[Array],
    solver: Solver,
    scenarios: int | None,
    has_foresight: bool = False,
) -> tuple[Columns, Statuses]:
    """Return each period's means over its redispatches. They are NaN if any of those fails."""
    outcomes = tail_outcomes(plan, errors, scenarios)
    statuses = Statuses(len(plan))
    means: Columns = {}
    for operation in operate(plan, outcomes, solver, has_foresight=has_foresight):
        statuses.put_operation(operation)
        figures: dict[str, np.ndarray] = operation.costs | operation.totals
        figures["exceedance_rate"] = operation.emergency_mw > EXCEEDED_MW
        figures["loss_of_load_probability"] = figures["shed_mw"] > EXCEEDED_MW
        for name, values in figures.items():
            means[name] = means.get(name, 0) + operation.mean(values)
    costs = {name: means.pop(name) for name in plan.model.real_time.cost_names}
    columns = means | _cost_figures(plan, costs | {"reserve_cost": plan.cost("reserve_cost")})
    columns["reserve_up_mw"] = plan["reserve_up"].sum(axis=1)
    columns["reserve_down_mw"] = plan["reserve_down"].sum(axis=1)
    is_solved = statuses.is_solved
    return {name: np.where(is_solved, each, np.nan) for name, each in columns.items()}, statuses


def _cost_figures(plan: Plan, paid: Columns) -> Columns:
    """Return the totals and the parts of what is paid. All of a user's own costs are one part."""
    figures = {name: paid[name] for name in COST_PARTS}
    added = [cost for name, cost in paid.items() if name not in COST_PARTS]
    if added:
        figures[ADDED_COST] = np.sum(added, axis=0)
    figures["operating_cost"] = np.sum(list(paid.values()), axis=0)
    figures["shortfall_penalty"] = plan.cost("shortfall_penalty")
    figures["penalised_cost"] = figures["operating_cost"] + figures["shortfall_penalty"]
    return figures


def figures_in(table: pd.DataFrame) -> list[str]:
    """Return the names of the columns of numbers in a table of outcomes."""
    return [*FIGURES, *(name for name in FURTHER_FIGURES if name in table)]


def with_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table of outcomes that was read from a file, with its figures as floats."""
    return table.astype(dict.fromkeys(figures_in(table), float))
