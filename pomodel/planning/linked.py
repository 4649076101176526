"""Linked periods: one period is compiled once, and copies of it are joined to a horizon."""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pomodel.errors import InputError
from pomodel.formulation.compose import line_blocks, needed_blocks, union_of
from pomodel.formulation.horizon import Horizon, InitialState
from pomodel.planning.compiled import CompiledOPF
from pomodel.planning.infeasibility import why_no_commitment, why_no_horizon
from pomodel.planning.separate import usable_blocks, with_all_lines
from pomodel.planning.solved import Failure, Placement, Solved, read_plan
from sensitivity import InfeasibleError, Solver, SolverError, TimeLimitError
from sensitivity.core import (
    Array,
    Binaries,
    Index,
    IntegerSearch,
    Joined,
    Keys,
    Mask,
    Member,
    Optima,
    Program,
    WarmStart,
)


class LinkedPeriods:
    """One horizon as a `MixedIntegerModel`. The block `key` of period t has the key (t, key).

    Its programs have a member for each period, and then one with the intertemporal constraints.
    `root` has made the periods' `thetas`, and `models` has each one's variant of it.
    """

    def __init__(
        self, root: CompiledOPF, models: Sequence[CompiledOPF], horizon: Horizon, thetas: Array
    ) -> None:
        intertemporal = root.formulation.intertemporal
        assert intertemporal is not None
        self.intertemporal = intertemporal
        self.models = models
        self.horizon = horizon
        values, outline = intertemporal.data(horizon)
        self.linking = root.linking(outline)
        linking_theta = np.empty(len(self.linking.parameters))
        for name, place in self.linking.positions.items():
            linking_theta[place] = np.ravel(values[name])
        self.theta = np.concatenate([thetas, linking_theta], axis=None)

        def places(bound: str) -> Index:
            on = root.positions[f"on_{bound}"][:, None] + thetas.shape[1] * np.arange(len(horizon))
            charging = thetas.size + self.linking.positions[f"charging_{bound}"]
            return np.vstack([on, charging.reshape(-1, len(horizon))])

        switched = root.layout.intertemporal.switched
        limits = root.layout.network.generators.loc[switched, ["pmin_mw", "pmax_mw"]]
        sizes = limits.abs().max(axis=1).to_numpy() + 1
        self.binaries = Binaries(places("min"), places("max"), sizes)
        lower, upper = intertemporal.commitment.status_bounds(horizon)
        self.theta[self.binaries.lower[: len(switched)]] = lower
        self.theta[self.binaries.upper[: len(switched)]] = upper
        self.joined = lru_cache(2)(self._join)

    def program(self, blocks: Sequence[Keys]) -> Joined:
        (own,) = blocks
        return self.joined(own)

    def _join(self, blocks: Keys) -> Joined:
        members = []
        aliases = np.full(self.linking.program().n, -1)
        weights = self.horizon.lengths.solved_weights.tolist()
        first = 0
        for t, own in enumerate(self.blocks_by_period(blocks)):
            members.append(
                Member(self.models[t].compiled.program(own), f"period[{t}].", weights[t])
            )
            stand_ins = self._stand_ins[t]
            is_used = stand_ins >= 0
            aliases[stand_ins[is_used]] = first + self._originals[self.models[t]][is_used]
            first += members[t].program.n
        return Joined([*members, Member(self.linking.program(), "", 1.0, aliases)])

    @cached_property
    def _stand_ins(self) -> list[Index]:
        """For each period, the columns of the linking model that stand for its variables."""
        periods = self.linking.model.period.values()
        return [self.linking.columns(block.component_data_objects(pyo.Var)) for block in periods]

    @cached_property
    def _originals(self) -> dict[CompiledOPF, Index]:
        """For each model of a period, the columns of the variables that have stand-ins."""
        stand_ins = self.linking.model.period[0].component_data_objects(pyo.Var)
        keys = [(each.parent_component().local_name, each.index()) for each in stand_ins]
        originals = {}
        for model in dict.fromkeys(self.models):
            variables = [model.model.component(name)[index] for name, index in keys]
            for variable in variables:
                if variable.fixed:
                    raise InputError(
                        f"{variable.name} links the periods, so it cannot be fixed. Give "
                        "it bounds or a constraint instead."
                    )
            originals[model] = model.compiled.columns(variables)
        return originals

    def blocks_by_period(self, blocks: Any) -> list[Keys]:
        found: list[list[Any]] = [[] for _ in self.models]
        for t, key in blocks:
            found[t].append(key)
        return [tuple(keys) for keys in found]

    def placements(self, optima: Optima) -> list[Placement]:
        """Return the places of the periods, for each of their models."""
        joined = optima.program
        assert isinstance(joined, Joined)
        blocks = self.blocks_by_period(optima.blocks[0])
        found = []
        for model in dict.fromkeys(self.models):
            slots = [t for t, own in enumerate(self.models) if own is model]
            program = model.compiled.program(union_of(blocks[t] for t in slots))
            columns = np.full((len(slots), program.n), -1)
            for k, t in enumerate(slots):
                columns[k, program.positions(blocks[t])[1]] = joined.columns[t]
            own_blocks = [blocks[t] for t in slots]
            found.append(Placement(model, program, np.array(slots), columns, own_blocks))
        return found

    def separate(self, optima: Optima, members: Index) -> list[Keys]:
        needed: dict[int, Keys] = {}
        for place in self.placements(optima):
            plan = read_plan(optima, len(self.horizon), place)
            own = needed_blocks(place.model.formulation.generated, plan)
            needed |= zip(place.slots.tolist(), own, strict=True)
        return [_of_all_periods([needed[t] for t in range(len(needed))])]

    def bounding(self, blocks: Keys) -> Keys:
        return _of_all_periods(
            list(map(with_all_lines, self.models, self.blocks_by_period(blocks)))
        )

    def binary_columns(self, program: Program) -> Index:
        assert isinstance(program, Joined)
        on = []
        for model, columns in zip(self.models, program.columns, strict=False):
            on.append(columns[model.compiled.columns(model.model.on.values())])
        charging = program.columns[-1][self.linking.columns(self.linking.model.charging.values())]
        return np.vstack([np.transpose(on), charging.reshape(-1, len(on))])

    def implied(self, optima: Optima) -> tuple[Array, Mask]:
        return self.intertemporal.storage.directions(_Solution(self, optima))

    def warm_start(self, starts: Sequence[WarmStart]) -> WarmStart:
        """Join the periods' starts. The basis of another horizon would only slow this one down."""
        blocks = list(map(usable_blocks, self.models, (start.blocks for start in starts)))
        first = starts[0] if starts[0].is_repeat else WarmStart()
        return first._replace(blocks=_of_all_periods(blocks))


def _of_all_periods(blocks: Sequence[Keys]) -> Keys:
    return tuple((t, key) for t, own in enumerate(blocks) for key in own)


class _Solution:
    """The `HorizonSolution` of a batch of one."""

    def __init__(self, problem: LinkedPeriods, optima: Optima) -> None:
        assert isinstance(optima.program, Joined)
        self.horizon = problem.horizon
        self._problem = problem
        self._optima = optima
        self._program = optima.program

    @cached_property
    def tie_break(self) -> float:
        optima = self._optima
        slopes = self._program.function("regularization").gradient(optima.x, optima.atoms)
        return 1e-7 + 3 * float(np.abs(slopes).max(initial=0))

    def of_periods(self, name: str, keys: list[str]) -> pd.DataFrame:
        rows = []
        for t, model in enumerate(self._problem.models):
            variables = dict(model.model.component(name).items())
            columns = model.compiled.columns(map(variables.get, keys))
            rows.append(self._values(t, columns))
        return pd.DataFrame(rows, columns=keys, dtype=float)

    def of_links(self, name: str, keys: list[str]) -> pd.DataFrame:
        linking = self._problem.linking
        variable = linking.model.component(name)
        variables = dict(variable.items())
        indices: list[list[Any]] = [[(key, t) for key in keys] for t in range(len(self.horizon))]
        if any(key in variables for key in keys):  # It has one value for the whole horizon.
            indices = [list(keys)] * len(self.horizon)
        rows = []
        for own in indices:
            columns = linking.columns(map(variables.get, own))
            rows.append(self._values(-1, columns))
        return pd.DataFrame(rows, columns=keys, dtype=float)

    def multipliers(self, name: str) -> dict[Any, float]:
        linking = self._problem.linking
        y = self._optima.y[0, self._program.row_ranges[-1]]
        rows = linking.program().rows(linking.model.component(name))
        return {index: float(y[row]) for index, row in rows.items()}

    def _values(self, member: int, columns: Index) -> Array:
        """Return some variables of one member of the program. The column −1 gives 0."""
        return np.append(self._optima.x[0, self._program.columns[member]], 0.0)[columns]


def solve_linked(
    problem: LinkedPeriods, solver: Solver, starts: Sequence[WarmStart], rows: Index, relaxed: bool
) -> "SolvedHorizon":
    """Find the best plan within `mip_gap` and `mip_seconds`, or else just the `relaxed` one."""
    rules = problem.horizon.layout.intertemporal.rules
    start = problem.warm_start(starts)
    search = IntegerSearch(problem, problem.theta, solver, start, rules.mip_gap, rules.mip_seconds)
    if not (relaxed or search.relaxed.errors):
        search.run()
    best = search.relaxed if relaxed else search.best
    if best is None or best.errors:
        failed = SolvedHorizon(problem, search.relaxed, solver, rows)
        failed.failures = dict.fromkeys(rows.tolist(), _failure(problem, search))
        return failed
    solved = SolvedHorizon(problem, best, solver, rows)
    solved.search = {
        "mip_gap": 0.0 if relaxed else search.gap,
        "timed_out": float(search.timed_out),
    }
    solved.was_searched = not relaxed and (search.gap > 1e-9 or search.has_a_choice)
    return solved


def _failure(problem: LinkedPeriods, search: IntegerSearch) -> Failure:
    """Say why the search has ended without a plan, or raise if that ends the whole command."""
    horizon = problem.horizon
    error = search.relaxed.errors.get(0)
    if isinstance(error, InfeasibleError):
        return why_no_horizon(problem.models, horizon, search.relaxed)
    if isinstance(error, SolverError):
        return error
    if error is not None:
        raise error
    if search.timed_out:
        raise TimeLimitError(
            f"No commitment for {horizon.span} was found within "
            f"{horizon.layout.intertemporal.rules.mip_seconds:g} s. Raise mip_seconds "
            "(--mip-seconds), or give the units' status."
        )
    if search.is_infeasible:
        return why_no_commitment(problem.models, horizon, search)
    return SolverError(
        f"The search ended without a commitment for {horizon.span}, and without a proof that there "
        "is none. Lift any limit among the solver's options, or try another solver."
    )


class SolvedHorizon(Solved):
    """The solve of one horizon. Its objective is in $."""

    def __init__(self, problem: LinkedPeriods, optima: Optima, solver: Solver, rows: Index) -> None:
        horizon = problem.horizon
        super().__init__(optima, solver, horizon.periods, rows, horizon.lengths.solved_weights)
        self.problem = problem
        self.horizon = horizon
        self.solution = _Solution(problem, optima)
        self.was_searched = False

    def _place(self) -> list[Placement]:
        return [] if self.failures else self.problem.placements(self.optima)

    def alone(self, row: int) -> Solved:
        return self

    def warm_starts(self) -> list[WarmStart]:
        """Each period passes on its binding lines, and the first also the basis of the horizon."""
        lines: list[Keys] = [()] * len(self.rows)
        for placed in self.plans:
            for t, binding in zip(placed.slots.tolist(), placed.plan.binding, strict=True):
                lines[t] = line_blocks(binding)
        first = self.optima.warm_start(0, _of_all_periods(lines))._replace(blocks=lines[0])
        return [first, *map(WarmStart, lines[1:])]

    @cached_property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        return self.problem.intertemporal.tables(self.solution)

    @property
    def search_sentence(self) -> str:
        rules = self.horizon.layout.intertemporal.rules
        proved = f"within {self.search['mip_gap']:.3%} of the best (mip_gap is {rules.mip_gap:.3%})"
        if self.search["timed_out"]:
            return (
                f"The search for {self.horizon.span} ran out of its {rules.mip_seconds:g} s. This "
                f"is its best plan, {proved}. mip_seconds sets a longer time."
            )
        return f"The commitment is proved to be {proved}." if self.was_searched else ""

    @cached_property
    def final_state(self) -> InitialState | None:
        return None if self.failures else self.problem.intertemporal.final_state(self.solution)

    def when(self, slot: int, text: str) -> str:
        return f"{text} in {self.horizon.labels[slot]}".strip() if len(self.rows) > 1 else text
