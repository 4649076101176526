"""What dispatches cost when errors happen, as one record of figures for each context."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pomodel import Dispatch, InfeasibleError, SolverError, StochasticDispatch
from pomodel.dispatch import solved_of
from pomodel.engine.objective import ADDED_COST, NOT_PAID, SCHEDULED_COSTS
from pomodel.engine.series import Failure
from pomodel.realtime.second_stage import Plan, SecondStage, plan_of, second_stage
from sensitivity import Solver
from sensitivity.sparse import Array, total
from training.loop.losses import EXCEEDED_MW, exceedance_rate, excess_at_risk
from training.sampling.tails import tail_sample

Record = dict[str, Any]
_OUR_COSTS = (*SCHEDULED_COSTS, *NOT_PAID, "exceedance_cost")


class Scoring(NamedTuple):
    """The recourse to score under.

    With `beside`, an affine score also has the cost under redispatch. With `scenarios`, a
    redispatch is solved only for a weighted sample of that many of each context's errors.
    """

    recourse: str
    beside: bool = False
    scenarios: int | None = None


def failure_record(error: Failure) -> Record:
    status = "infeasible" if isinstance(error, InfeasibleError) else "failed"
    return {"status": status, "note": str(error)}


def affine_record(result: Dispatch | StochasticDispatch, errors: Array) -> Record:
    rows, excess = excess_at_risk(result.exposure, errors)
    exceedance = float(result.exposure.price[rows] @ np.maximum(excess, 0).mean(axis=1))
    if isinstance(result, Dispatch):
        costs, note = solved_of(result).costs(), "; ".join(result.fallbacks)
        scheduled, penalty = result.scheduled_cost, result.shortfall_penalty
    else:
        costs, note = result.costs, ""
        scheduled, penalty = sum(result.costs.values()), 0.0
    return _parts(costs) | {
        "operating_cost": scheduled + exceedance,
        "penalised_cost": scheduled + exceedance + penalty,
        "exceedance_rate": exceedance_rate(excess),
        "exceedance_cost": exceedance,
        "shortfall_penalty": penalty,
        "status": "solved",
        "note": note,
    }


class Case(NamedTuple):
    """A plan to be redispatched for each of its `errors`, which have these `weights`."""

    plan: Plan
    errors: Array
    weights: Array


def case_of(stage: SecondStage, plan: Plan, errors: Array, scenarios: int | None = None) -> Case:
    return Case(plan, *tail_sample(errors, stage.layout.sign, scenarios or len(errors), plan))


class Scorer:
    """Takes dispatches one by one, and redispatches them together, which is far faster."""

    def __init__(self, scoring: Scoring) -> None:
        self._scoring = scoring
        self._records: list[Record] = []
        self._cases: dict[int, Case] = {}

    def add(self, result: Dispatch | Failure, errors: Array) -> None:
        if not isinstance(result, Dispatch):
            self._records.append(failure_record(result))
            return
        if self._scoring.recourse == "redispatch" or self._scoring.beside:
            solved = solved_of(result)
            self._stage, self._solver = second_stage(solved.compiled), solved.solver
            case = case_of(self._stage, plan_of(solved), errors, self._scoring.scenarios)
            self._cases[len(self._records)] = case
        if self._scoring.recourse == "affine":
            self._records.append(affine_record(result, errors))
        else:
            note = "; ".join(result.fallbacks)
            self._records.append({"shortfall_penalty": result.shortfall_penalty, "note": note})

    def records(self) -> list[Record]:
        if not self._cases:
            return self._records
        found = redispatch_records(self._stage, list(self._cases.values()), self._solver)
        for k, second in zip(self._cases, found, strict=True):
            first = self._records[k]
            if self._scoring.recourse == "affine":
                first["redispatch_cost"] = second.get("operating_cost", np.nan)
                first["redispatch_exceedance_rate"] = second.get("exceedance_rate", np.nan)
            elif second["status"] == "solved":
                second["shortfall_penalty"] = first["shortfall_penalty"]
                second["penalised_cost"] += first["shortfall_penalty"]
                second["note"] = "; ".join(filter(None, [first["note"], second["note"]]))
                self._records[k] = second
            else:
                self._records[k] = second
        return self._records


def redispatch_records(stage: SecondStage, cases: Sequence[Case], solver: Solver) -> list[Record]:
    """Each case's weighted means. One that cannot be solved does not stop the others."""
    try:
        means, note = _means(stage, cases, solver)
    except (InfeasibleError, SolverError) as error:
        if len(cases) == 1:
            return [failure_record(type(error)(f"The redispatch failed. {error}"))]
        return [redispatch_records(stage, [case], solver)[0] for case in cases]
    if note and len(cases) > 1:  # Find out which of them needed a fallback.
        return [redispatch_records(stage, [case], solver)[0] for case in cases]
    records = []
    for k, (plan, _, _) in enumerate(cases):
        figures = {name: float(values[k]) for name, values in means.items()}
        costs = {name: figures.pop(name) for name in stage.cost_names}
        costs["reserve_cost"] = plan.reserve_cost
        records.append(
            figures
            | _parts(costs)
            | {
                "operating_cost": sum(costs.values()),
                "penalised_cost": sum(costs.values()),
                "exceedance_cost": costs["exceedance_cost"],
                "shortfall_penalty": 0.0,
                "reserve_up_mw": plan.reserve_up_mw,
                "reserve_down_mw": plan.reserve_down_mw,
                "status": "solved",
                "note": note,
            }
        )
    return records


def _means(
    stage: SecondStage, cases: Sequence[Case], solver: Solver
) -> tuple[dict[str, Array], str]:
    plans, errors, weights = zip(*cases, strict=True)
    owner = np.repeat(np.arange(len(cases)), [len(each) for each in errors])
    weight = np.concatenate(weights)
    means: dict[str, Array] = {}
    failures: dict[str, None] = {}
    for outcomes in stage.solve(plans, errors, solver):
        rows, figures = outcomes.rows, outcomes.figures()
        figures["exceedance_rate"] = (outcomes.emergency > EXCEEDED_MW).astype(float)
        figures["loss_of_load_probability"] = (figures["shed_mw"] > EXCEEDED_MW).astype(float)
        for name, values in figures.items():
            means[name] = means.get(name, 0) + total(owner[rows], weight[rows] * values, len(cases))
        failures |= dict.fromkeys(outcomes.family.failures)
    return means, "; ".join(failures)


def _parts(costs: Mapping[str, float]) -> dict[str, float]:
    """The scheduled costs, with all that a user has added to the objective as one of them."""
    parts = {name: costs[name] for name in SCHEDULED_COSTS}
    added = [cost for name, cost in costs.items() if name not in _OUR_COSTS]
    if added:
        parts[ADDED_COST] = sum(added)
    return parts
