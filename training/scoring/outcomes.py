"""What dispatches cost when errors happen, as one record of figures for each context."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pomodel import Dispatch, InfeasibleError, Redispatch, SolverError, StochasticDispatch
from pomodel.dispatch import solved_of
from pomodel.engine.objective import ADDED_COST, NOT_PAID, SCHEDULED_COSTS
from pomodel.engine.screening import Solved
from pomodel.engine.series import Failure
from pomodel.horizon.solved import SolvedPeriod
from pomodel.realtime.second_stage import Outcomes, Plan, SecondStage, plan_of, second_stage
from pomodel.redispatch import redispatch_of
from sensitivity import Solver
from sensitivity.sparse import Array, total
from training.loop.losses import EXCEEDED_MW, exceedance_rate, excess_at_risk
from training.samplers.tails import tail_sample

Record = dict[str, Any]
OF_THE_SEARCH = ["mip_gap", "timed_out"]
_OUR_COSTS = (*SCHEDULED_COSTS, *NOT_PAID, "exceedance_cost")


class RealTime(NamedTuple):
    """How errors are met: by the `affine` response, by a `redispatch`, or by both, side by side.

    With `scenarios`, a redispatch is solved only for a weighted sample of that many of a context's
    errors. With `replay`, a context has one error, and its record keeps what that takes from its
    redispatch.
    """

    affine: bool = False
    redispatch: bool = False
    scenarios: int | None = None
    replay: Callable[[Redispatch], Any] | None = None


def failure_record(error: Failure) -> Record:
    status = "infeasible" if isinstance(error, InfeasibleError) else "failed"
    return {"status": status, "note": str(error)}


def search_record(solved: Solved) -> Record:
    """How the search for a commitment ended, if the period is part of a horizon."""
    if not isinstance(solved, SolvedPeriod):
        return {}
    return {"mip_gap": solved.horizon.gap, "timed_out": float(solved.horizon.timed_out)}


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


class Scenarios(NamedTuple):
    """A plan to be redispatched for each of its `errors`, which have these `weights`."""

    plan: Plan
    errors: Array
    weights: Array


def scenarios_of(
    stage: SecondStage, plan: Plan, errors: Array, scenarios: int | None = None
) -> Scenarios:
    return Scenarios(plan, *tail_sample(errors, stage.layout.sign, scenarios or len(errors), plan))


class Recorder:
    """Takes dispatches one by one, and redispatches them together, which is far faster."""

    def __init__(self, real_time: RealTime) -> None:
        self._real_time = real_time
        self._records: list[Record] = []
        self._samples: dict[int, tuple[SecondStage, Scenarios]] = {}

    def add(self, result: Dispatch | Failure, errors: Array | None) -> None:
        """Without `errors`, only the plan's status is recorded."""
        if not isinstance(result, Dispatch):
            self._records.append(failure_record(result))
            return
        real_time, solved = self._real_time, solved_of(result)
        record = {"shortfall_penalty": result.shortfall_penalty, "status": "solved"}
        record["note"] = "; ".join(result.fallbacks)
        if errors is not None and real_time.affine:
            record = affine_record(result, errors)
        record |= search_record(solved)
        if errors is not None and real_time.redispatch:
            stage, self._solver = second_stage(solved.compiled), solved.solver
            sample = scenarios_of(stage, plan_of(solved), errors, real_time.scenarios)
            if real_time.replay is None:
                self._samples[len(self._records)] = stage, sample
            else:  # A replay needs the plan's solve, which is too large to keep for later.
                record = self._with_redispatch(record, _replayed(solved, sample, real_time.replay))
        self._records.append(record)

    def records(self) -> list[Record]:
        if self._samples:
            found = redispatch_each(list(self._samples.values()), self._solver)
            for k, second in zip(self._samples, found, strict=True):
                self._records[k] = self._with_redispatch(self._records[k], second)
        return self._records

    def _with_redispatch(self, first: Record, second: Record) -> Record:
        if self._real_time.affine:
            return first | {
                "redispatch_cost": second.get("operating_cost", np.nan),
                "redispatch_exceedance_rate": second.get("exceedance_rate", np.nan),
            }
        if second["status"] != "solved":
            return second
        return second | {
            **{name: first[name] for name in OF_THE_SEARCH if name in first},
            "shortfall_penalty": first["shortfall_penalty"],
            "penalised_cost": second["penalised_cost"] + first["shortfall_penalty"],
            "note": "; ".join(filter(None, [first["note"], second["note"]])),
        }


def redispatch_each(
    samples: Sequence[tuple[SecondStage, Scenarios]], solver: Solver
) -> list[Record]:
    """Those that have the same grid are solved together."""
    groups: dict[tuple[SecondStage, bytes], list[int]] = {}
    for k, (stage, sample) in enumerate(samples):
        groups.setdefault((stage, stage.kind_of(sample.plan)), []).append(k)
    records: dict[int, Record] = {}
    for (stage, _), members in groups.items():
        found = redispatch_records(stage, [samples[k][1] for k in members], solver)
        records |= zip(members, found, strict=True)
    return [records[k] for k in range(len(samples))]


def redispatch_records(
    stage: SecondStage, samples: Sequence[Scenarios], solver: Solver
) -> list[Record]:
    """Each sample's weighted means. One that cannot be solved does not stop the others."""
    plans, errors, _ = zip(*samples, strict=True)
    try:
        records = _records(stage.solve(plans, errors, solver), samples)
    except (InfeasibleError, SolverError) as error:
        if len(samples) == 1:
            return [_failed_redispatch(error)]
        return [redispatch_records(stage, [sample], solver)[0] for sample in samples]
    if records[0]["note"] and len(samples) > 1:  # Find out which of them needed a fallback.
        return [redispatch_records(stage, [sample], solver)[0] for sample in samples]
    return records


def _replayed(solved: Solved, sample: Scenarios, replay: Callable[[Redispatch], Any]) -> Record:
    try:
        stage = second_stage(solved.compiled)
        (outcomes,) = stage.solve([sample.plan], [sample.errors], solved.solver)
    except (InfeasibleError, SolverError) as error:
        return _failed_redispatch(error)
    real_time = redispatch_of(solved, sample.plan.forecast_mw + sample.errors[0], outcomes)
    return _records([outcomes], [sample])[0] | {"replay": replay(real_time)}


def _failed_redispatch(error: Failure) -> Record:
    return failure_record(type(error)(f"The redispatch failed. {error}"))


def _records(parts: Iterable[Outcomes], samples: Sequence[Scenarios]) -> list[Record]:
    owner = np.repeat(np.arange(len(samples)), [len(sample.errors) for sample in samples])
    weight = np.concatenate([sample.weights for sample in samples])
    means: dict[str, Array] = {}
    failures: dict[str, None] = {}
    for outcomes in parts:
        rows, figures = outcomes.rows, outcomes.figures()
        figures["exceedance_rate"] = (outcomes.emergency > EXCEEDED_MW).astype(float)
        figures["loss_of_load_probability"] = (figures["shed_mw"] > EXCEEDED_MW).astype(float)
        for name, values in figures.items():
            weighted = total(owner[rows], weight[rows] * values, len(samples))
            means[name] = means.get(name, 0) + weighted
        failures |= dict.fromkeys(outcomes.family.failures)
    records = []
    for k, (plan, _, _) in enumerate(samples):
        record: Record = {name: float(values[k]) for name, values in means.items()}
        costs = {name: record.pop(name) for name in outcomes.stage.cost_names}
        costs["reserve_cost"] = plan.reserve_cost
        record |= _parts(costs) | {
            "operating_cost": sum(costs.values()),
            "penalised_cost": sum(costs.values()),
            "exceedance_cost": costs["exceedance_cost"],
            "shortfall_penalty": 0.0,
            "reserve_up_mw": plan.reserve_up_mw,
            "reserve_down_mw": plan.reserve_down_mw,
            "status": "solved",
            "note": "; ".join(failures),
        }
        records.append(record)
    return records


def _parts(costs: Mapping[str, float]) -> dict[str, float]:
    """The scheduled costs, with all that a user has added to the objective as one of them."""
    parts = {name: costs[name] for name in SCHEDULED_COSTS}
    added = [cost for name, cost in costs.items() if name not in _OUR_COSTS]
    if added:
        parts[ADDED_COST] = sum(added)
    return parts
