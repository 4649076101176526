"""The objective of a policy: a map's outputs → sets → plans → recourse → losses, and back."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from pomodel import Dispatch, InfeasibleError, RobustOPF, SolverError
from pomodel.dispatch import exposure_partials
from pomodel.formulation.decisions import Partials
from pomodel.network.period_batch import Periods
from pomodel.opf import compile_opf, formulation_of
from pomodel.plan import plan, similarity_keys
from pomodel.planning.solved import Failure, PlacedPlan, Solved
from pomodel.set_batch import Sets
from sensitivity.core import Array, Index, WarmStart, WarmStarts
from training.data.history import History, periods_in
from training.loop.losses import (
    CVaR,
    ExceedanceCost,
    Loss,
    PlanLosses,
    PlanScore,
    Score,
    affine_losses,
)
from training.loop.redispatch_loss import RedispatchCost, redispatch_losses
from training.policy.policy import Policy, physical_range
from training.policy.shapes import gradient_of_outputs, sets_from
from training.samplers.samplers import Sampler, sample_errors
from training.workers import Workers, periods_per_task, pool_of


@dataclass(eq=False)
class Differentiated:
    """The losses of some periods, and their gradients by each field of the periods' sets.

    A period among the `failures` has NaN for its `statistics`, of which one is the "loss", and a
    gradient of 0. `fell_back` marks those in which a fallback method gave the result.
    """

    statistics: dict[str, Array]
    gradients: dict[str, Array]
    fell_back: np.ndarray
    warm_starts: dict[int, WarmStart] = field(default_factory=dict)
    failures: dict[int, Failure] = field(default_factory=dict)

    @classmethod
    def empty(cls, sets: Sets) -> "Differentiated":
        gradients = {name: np.zeros(values.shape) for name, values in sets.fields.items()}
        return cls({"loss": np.full(len(sets), np.nan)}, gradients, np.zeros(len(sets), dtype=bool))

    def put_statistics(self, rows: Index | slice, statistics: Mapping[str, Array]) -> None:
        for name, values in statistics.items():
            self.statistics.setdefault(name, np.full(len(self.fell_back), np.nan))[rows] = values

    def put(self, rows: slice, part: "Differentiated") -> None:
        """Enter the results of some consecutive periods."""
        self.put_statistics(rows, part.statistics)
        for name, gradient in part.gradients.items():
            self.gradients[name][rows] = gradient
        self.fell_back[rows] = part.fell_back
        self.warm_starts |= {rows.start + row: start for row, start in part.warm_starts.items()}
        self.failures |= {rows.start + row: error for row, error in part.failures.items()}

    def drop(self, rows: Index, error: Failure) -> None:
        """Leave some periods out, for this reason."""
        self.failures |= dict.fromkeys(rows.tolist(), error)
        self.fell_back[rows] = False
        for values in self.statistics.values():
            values[rows] = np.nan
        for gradient in self.gradients.values():
            gradient[rows] = 0

    def mean_statistics(self) -> dict[str, float]:
        """Return the means over the periods that have a loss; none if no period has."""
        is_solved = ~np.isnan(self.statistics["loss"])
        if not is_solved.any():
            return {}
        return {name: float(values[is_solved].mean()) for name, values in self.statistics.items()}


@dataclass(eq=False)
class OPFObjective:
    """The `Objective` of one epoch. A call sets `rows`, `result` and new `warm_starts`."""

    opf: RobustOPF
    history: History
    policy: Policy
    loss: Loss
    sampler: Sampler
    warm_starts: WarmStarts
    workers: Workers | None
    rows: Index = field(init=False)
    result: Differentiated = field(init=False)

    def __call__(
        self, outputs: Array, rows: Index, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        errors = sample_errors(self.sampler, self.history, rows, rng)
        periods = periods_in(self.history, self.opf.system, rows, formulation_of(self.opf).layout)
        physical = physical_range(self.policy, periods.forecast_mw)
        sets = sets_from(self.policy.shape, outputs, physical)
        self.rows = rows
        self.result = self._on_workers(periods, sets, errors)
        gradient = gradient_of_outputs(self.policy.shape, outputs, physical, self.result.gradients)
        return self.result.statistics["loss"], gradient

    def _on_workers(self, periods: Periods, sets: Sets, errors: Sequence[Array]) -> Differentiated:
        keys = similarity_keys(periods)
        columns = periods, sets, errors, self.warm_starts.near(keys)
        parts = periods.horizons(periods_per_task(self.opf))
        function = partial(differentiate, self.loss)
        found = pool_of(self.workers).in_chunks(function, self.opf, columns, parts)
        result = Differentiated.empty(sets)
        for rows, part in zip(parts, found, strict=True):
            result.put(rows, part)
        starts = result.warm_starts
        self.warm_starts = self.warm_starts.with_added(keys[list(starts)], list(starts.values()))
        return result


def differentiate(
    loss: Loss,
    opf: RobustOPF,
    periods: Periods,
    sets: Sets,
    errors: Sequence[Array],
    starts: Sequence[WarmStart],
) -> Differentiated:
    """Plan the periods, and differentiate their losses. Any commitment is relaxed for that."""
    result = Differentiated.empty(sets)
    for solved in plan(compile_opf(opf), opf.solver, periods, sets, starts, relaxed=True):
        result.failures |= solved.failures
        if solved.plans:
            _enter_losses(result, solved, loss, opf, sets, errors)
    return result


def _enter_losses(
    result: Differentiated,
    solved: Solved,
    loss: Loss,
    opf: RobustOPF,
    sets: Sets,
    errors: Sequence[Array],
) -> None:
    """Find the losses of one solve, and their gradients by one adjoint solve.

    In a horizon, the gradient by a period's set is that of the losses of all periods together.
    """
    found = []
    for placed in solved.plans:
        own_errors = [errors[row] for row in placed.rows.tolist()]
        if type(loss) is CVaR or type(loss) is ExceedanceCost:
            losses = affine_losses(loss, placed.plan, own_errors)
        elif type(loss) is RedispatchCost:
            losses = redispatch_losses(loss, placed.plan, own_errors, solved.solver)
        else:
            losses = _own_losses(loss, opf, placed, sets, own_errors)
        found.append((placed, losses))

    gradients = solved.set_gradients((placed.slots, own.partials) for placed, own in found)
    for name, gradient in gradients.items():
        result.gradients[name][solved.rows] = gradient
    starts = solved.warm_starts()
    for placed, own in found:
        rows = placed.rows
        result.put_statistics(rows, {"loss": own.values, **own.statistics})
        result.fell_back[rows] = list(map(bool, placed.fallbacks))
        result.warm_starts |= {
            row: starts[slot] for row, slot in zip(rows.tolist(), placed.slots, strict=True)
        }
        for period, gradient_by_field in own.set_gradients.items():
            for name, gradient in gradient_by_field.items():
                result.gradients[name][rows[period]] += gradient
    for placed, own in found:
        for period, error in own.failures.items():
            result.drop(solved.rows_of_member(placed.members[period]), error)


def _own_losses(
    loss: Loss, opf: RobustOPF, placed: PlacedPlan, sets: Sets, errors: Sequence[Array]
) -> PlanLosses:
    """Call a user's loss with the `Dispatch` of each period, and gather its `Score`s."""
    count = len(placed.plan)
    partials = Partials(np.zeros(placed.plan.x.shape), np.zeros(placed.plan.thetas.shape))
    statistics: dict[str, Any] = defaultdict(lambda: np.full(count, np.nan))
    losses = PlanLosses(np.full(count, np.nan), statistics, partials, {}, {})
    for period, (row, slot) in enumerate(zip(placed.rows, placed.slots, strict=True)):
        one = placed.take(np.array([period]))
        dispatch = Dispatch(opf.system, placed.solved.periods.at(slot), sets.at(row), one)
        try:
            score = loss(dispatch, errors[period])
        except (InfeasibleError, SolverError) as error:  # A loss may solve a second stage.
            losses.failures[period] = error.with_traceback(None)
            continue
        losses.values[period] = score.value
        for name, value in score.statistics.items():
            statistics[name][period] = value
        if score.grad_set is not None:
            losses.set_gradients[period] = score.grad_set
        else:
            partials.x[period], partials.theta[period] = _partials_of(score, one)
    return losses


def _partials_of(score: Score, placed: PlacedPlan) -> Partials:
    if isinstance(score, PlanScore):
        return score.partials
    return exposure_partials(placed, score.grad_a, score.grad_b, 1.0, score.shortfall)
