"""The result of one solve: a batch of separate periods, or one horizon."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pomodel.formulation.decisions import Partials
from pomodel.formulation.horizon import InitialState
from pomodel.network.period_batch import Periods
from pomodel.planning.compiled import CompiledOPF, Plan
from sensitivity import InfeasibleError, Solver, SolverError
from sensitivity.core import Analysis, Array, Index, Keys, Optima, Program, WarmStart

Failure = InfeasibleError | SolverError
SEARCH_FIGURES = ("mip_gap", "timed_out")


class Placement(NamedTuple):
    """Where some periods of one `model` are in a solve.

    Period t of member k has the slot k · length + t. `columns` has, for each slot and each variable
    of `program`, its place in the flattened x of the solve, or −1 if that period lacks it.
    """

    model: CompiledOPF
    program: Program
    slots: Index
    columns: Index
    blocks: Sequence[Keys]


class Solved:
    """The checked solutions of some periods. A subclass says how those make up the solve.

    Attributes:
        rows: The position of each period among all that were asked for, in rising order.
        failures: The reason why a period has no plan, by its row.
        weights: What each period of a member counts in the objective.
        search: The figures of the search for a commitment, by name, if there was one.
    """

    def __init__(
        self, optima: Optima, solver: Solver, periods: Periods, rows: Index, weights: Array
    ) -> None:
        self.optima = optima
        self.solver = solver
        self.periods = periods
        self.rows = rows
        self.weights = weights
        self.failures: dict[int, Failure] = {}
        self.search: dict[str, float] = {}

    def _place(self) -> list[Placement]:
        """Return the places of the periods that have a plan."""
        raise NotImplementedError

    def alone(self, row: int) -> "Solved":
        """Return the solve of just the member that has this row, with no block that it lacks."""
        raise NotImplementedError

    def warm_starts(self) -> list[WarmStart]:
        """Return a start for each period, for a later one that is like it."""
        raise NotImplementedError

    @property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        """The result tables of the intertemporal constraints, by name."""
        return {}

    @property
    def search_sentence(self) -> str:
        """What is known of the commitment; nothing if there was none to choose."""
        return ""

    @property
    def final_state(self) -> InitialState | None:
        """Where the next horizon begins, if that depends on this one."""
        return None

    def when(self, slot: int, text: str) -> str:
        """Add to a text which period of a horizon it is about, if that has several."""
        return text

    @cached_property
    def placements(self) -> list[Placement]:
        return self._place()

    def _read(self, place: Placement) -> Plan:
        return read_plan(self.optima, len(self.weights), place)

    @cached_property
    def _plans(self) -> list[Plan]:
        return list(map(self._read, self.placements))

    @property
    def plans(self) -> list["PlacedPlan"]:
        """The plans of the periods that have one, for each compiled model."""
        # These refer back to the solve. Kept here, they would delay its release from memory.
        pairs = zip(self.placements, self._plans, strict=True)
        return [PlacedPlan(self, place.slots, plan) for place, plan in pairs]

    def plan_of(self, row: int) -> "PlacedPlan":
        """Return the plan of one period."""
        slot = self.rows.searchsorted(row)
        placed = next(each for each in self.plans if slot in each.slots)
        return placed.take(np.flatnonzero(placed.slots == slot))

    def rows_of_member(self, member: int) -> Index:
        """Return the rows of the periods that make up one member of the solve."""
        return self.rows.reshape(-1, len(self.weights))[member]

    def by_period(self, by_member: np.ndarray) -> np.ndarray:
        """Turn a row like θ for each member into one for each period."""
        size = len(self.placements[0].model.stated)
        return _by_period(by_member, len(self.weights), size)

    @cached_property
    def marginal_costs(self) -> Array:
        """∇θ of the objective without its regularisation, for each member."""
        optima = self.optima
        regularization = optima.program.function("regularization")
        on_atoms = regularization.atom_gradient(optima.x, optima.atoms)
        directly = optima.program.parameters.vjp_each(optima.thetas, on_atoms)
        through_x = optima.vjp(regularization.gradient(optima.x, optima.atoms))
        return optima.value_gradients() - directly - through_x

    def set_gradients(
        self, partials: Iterable[tuple[Index, Partials]], for_a_rise: int | None = None
    ) -> dict[str, Array]:
        """Return the gradient of a sum of losses by each field of each period's set.

        `partials` has the slots of some plans, each with the partial derivatives of their losses.
        This takes one adjoint solve. With a slot `for_a_rise`, it takes longer, and gives the
        right-hand derivatives by that period's set, which may be at a kink.
        """
        model = self.placements[0].model
        flat = np.zeros(self.optima.x.size + 1)  # The last entry takes what a period lacks.
        directly = np.zeros((len(self.rows), len(model.stated)))
        for slots, own in partials:
            place = next(each for each in self.placements if slots[0] in each.slots)
            flat[place.columns[place.slots.searchsorted(slots)]] += own.x
            directly[slots] += own.theta
        on_x = flat[:-1].reshape(self.optima.x.shape)
        if for_a_rise is None:
            return model.set_fields(directly + self.by_period(self.optima.vjp(on_x)))
        places = model.set_fields(self.by_period(np.arange(self.optima.thetas.size)[None]))
        columns = np.concatenate([each[for_a_rise] for each in places.values()], axis=None)
        optimum = self.optima.optimum()
        through_x = Analysis(optimum, self.solver).adjoint(on_x[0], 0 * optimum.y, columns.tolist())
        return model.set_fields(directly + self.by_period(through_x[None]))


@dataclass(frozen=True, eq=False)
class PlacedPlan:
    """The `plan` of the periods in some `slots` of a solve."""

    solved: Solved = field(repr=False)
    slots: Index
    plan: Plan

    def take(self, periods: Index) -> "PlacedPlan":
        return PlacedPlan(self.solved, self.slots[periods], self.plan.take(periods))

    @property
    def rows(self) -> Index:
        """The position of each period among all that were asked for."""
        return self.solved.rows[self.slots]

    @property
    def members(self) -> list[int]:
        """The member of the solve that each period is part of."""
        return (self.slots // len(self.solved.weights)).tolist()

    @property
    def fallbacks(self) -> list[tuple[str, ...]]:
        """For each period, the methods that failed on the way."""
        return [self.solved.optima.fallbacks.get(member, ()) for member in self.members]

    def marginal_cost(self, param: str) -> Array:
        """Return what one more unit of each entry of a Param costs in each period, in $/h."""
        solved = self.solved
        gradients = solved.by_period(solved.marginal_costs)[self.slots]
        weights = solved.weights[self.slots % len(solved.weights)]
        return gradients[:, self.plan.model.positions[param]] / weights[:, None]


def read_plan(optima: Optima, length: int, place: Placement) -> Plan:
    """Read the plan of some periods off a solve whose members each have `length` periods."""
    x = np.append(optima.x, 0.0)[place.columns]
    thetas = _by_period(optima.thetas, length, len(place.model.stated))[place.slots]
    return place.model.plan(place.program, x, thetas, place.blocks)


def _by_period(by_member: Array, length: int, size: int) -> Array:
    return by_member[:, : length * size].reshape(len(by_member) * length, size)
