"""Plan any number of periods, each for its uncertainty set. Every plan of pomodel is made here."""

import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TypeVar

import numpy as np

from pomodel.formulation.horizon import Horizon, InitialState
from pomodel.network.period_batch import Periods
from pomodel.planning.compiled import CompiledOPF, Plan
from pomodel.planning.linked import LinkedPeriods, solve_linked
from pomodel.planning.separate import solve_separately
from pomodel.planning.solved import Solved
from pomodel.set_batch import Sets
from sensitivity import Solver
from sensitivity.core import Array, Index, WarmStart, WarmStarts

Key = TypeVar("Key")

MAX_BATCH = 128
VARIABLES_IN_A_BATCH = 25_000
LIMITS_IN_A_BATCH = 200_000
"""A batch has about so many variables, and so many pairs of a period and a flow limit, at most."""

SOLVED_FIRST_EVERY = 8
"""Without warm starts, one in so many periods is solved first, so that the others have some."""

_FEW_BUSES = 30
_MW_PER_PRICE = 20
"""An offer that differs by 1 $/MWh makes two periods as unlike as a forecast by so many MW."""


def plan(
    opf: CompiledOPF,
    solver: Solver,
    periods: Periods,
    sets: Sets,
    starts: Sequence[WarmStart] | None = None,
    *,
    relaxed: bool = False,
    chained: bool = False,
    state: InitialState | None = None,
) -> Iterator[Solved]:
    """Yield the solves that together have all periods. A period without a plan stops no other.

    Args:
        opf: The compiled model.
        solver: The solver to try first.
        periods: The contexts. Their steps say where each horizon begins.
        sets: Each period's uncertainty set.
        starts: A warm start for each period. By default, separate periods learn from each other.
        relaxed: Whether a unit may be partly on, so that the plan has a useful gradient.
        chained: Whether a horizon that follows another begins where that has ended.
        state: Where the first horizon begins; by default, as the network says.
    """
    root = opf.for_periods(periods)
    thetas = root.thetas(periods, sets.fields)
    variants = list(zip(periods.lines_out, sets.secures_lines.tolist(), strict=True))
    if root.formulation.intertemporal is None:
        solves = _in_batches(root, solver, periods, sets, thetas, variants, starts)
    else:
        solves = _in_horizons(
            root, solver, periods, thetas, variants, starts, relaxed, chained, state
        )
    for solved in solves:
        for placed in solved.plans:
            placed.plan.model.formulation.power_flow.check_physics(placed.plan)
        yield solved


def _in_batches(
    root: CompiledOPF,
    solver: Solver,
    periods: Periods,
    sets: Sets,
    thetas: Array,
    variants: Sequence[tuple[tuple[int, ...], bool]],
    starts: Sequence[WarmStart] | None,
) -> Iterator[Solved]:
    keys = similarity_keys(periods)
    known = WarmStarts()
    waiting = len(periods)
    for variant, own_rows in _rows_by_key(variants).items():
        model = root.variant(*variant)
        for rows in _batches(model, own_rows, has_starts=starts is not None):
            own = known.near(keys[rows]) if starts is None else [starts[row] for row in rows]
            solved = solve_separately(
                model, solver, periods[rows], sets[rows], thetas[rows], own, rows
            )
            waiting -= len(rows)
            if starts is None and waiting:
                known = known.with_added(keys[rows], solved.warm_starts())
            yield solved


def _batches(model: CompiledOPF, rows: Index, has_starts: bool) -> list[Index]:
    """Cut some rows into batches of a size that suits the model."""
    by_variables = VARIABLES_IN_A_BATCH // max(model.compiled.program().n, 1)
    by_limits = LIMITS_IN_A_BATCH // max(model.layout.limits.count, 1)
    size = int(np.clip(min(by_variables, by_limits), 1, MAX_BATCH))
    stages = [rows]
    if not has_starts and size > 1:
        is_first = np.arange(len(rows)) % SOLVED_FIRST_EVERY == 0
        stages = [rows[is_first], rows[~is_first]]
    return [
        part for own in stages if len(own) for part in np.array_split(own, -(-len(own) // size))
    ]


def _in_horizons(
    root: CompiledOPF,
    solver: Solver,
    periods: Periods,
    thetas: Array,
    variants: Sequence[tuple[tuple[int, ...], bool]],
    starts: Sequence[WarmStart] | None,
    relaxed: bool,
    chained: bool,
    state: InitialState | None,
) -> Iterator[Solved]:
    """After a gap, or a horizon without a plan, the next one begins as the network says."""
    starts = starts or [WarmStart()] * len(periods)
    for part in periods.horizons():
        own = periods[part]
        if part.start and not (own.steps and own.steps[0].follows):
            state = None
        models = [root.variant(*variant) for variant in variants[part]]
        problem = LinkedPeriods(root, models, Horizon(root.layout, own, state), thetas[part])
        solved = solve_linked(problem, solver, starts[part], np.arange(len(periods))[part], relaxed)
        state = solved.final_state if chained else None
        yield solved


def empty_plans(opf: CompiledOPF, periods: Periods) -> Iterator[tuple[Index, Plan]]:
    """Yield the rows of each topology with a plan that decides nothing, for real time alone."""
    root = opf.for_periods(periods)
    thetas = root.thetas(periods, {})
    for out, rows in _rows_by_key(periods.lines_out).items():
        model = root.variant(out, is_secured=True)
        program = model.compiled.program()
        x = np.zeros((len(rows), program.n))
        yield rows, model.plan(program, x, thetas[rows], [()] * len(rows))


def _rows_by_key(keys: Sequence[Key]) -> dict[Key, Index]:
    rows = defaultdict(list)
    for row, key in enumerate(keys):
        rows[key].append(row)
    return {key: np.array(own) for key, own in rows.items()}


def similarity_keys(periods: Periods) -> Array:
    """Describe each period for `WarmStarts`: by its topology, and then by some figures in MW."""
    demand = periods.demand_mw
    forecast = periods.forecast_mw
    codes = {out: zlib.crc32(str(out).encode()) for out in set(periods.lines_out)}
    columns = [[codes[out] for out in periods.lines_out], demand.sum(axis=1) - forecast.sum(axis=1)]
    if demand.shape[1] <= _FEW_BUSES:
        columns.append(demand)
    columns.append(forecast)
    if "energy_price" in periods.grid_params:
        columns.append(_MW_PER_PRICE * np.nan_to_num(periods.grid_params["energy_price"]))
    return np.column_stack(columns).round(1) + 0.0
