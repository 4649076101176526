"""Say why there is no plan, in MW and by name, by relaxing rows of the model itself."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pomodel.formulation.horizon import Horizon
from pomodel.formulation.wording import filled_in, indices_of, wording_of
from pomodel.network.layout import Layout
from pomodel.planning.compiled import CompiledOPF
from sensitivity import InfeasibleError
from sensitivity.core import (
    Array,
    Index,
    Infeasibility,
    IntegerSearch,
    Joined,
    Mask,
    Optima,
    Program,
    listing,
)

_NOISE_MW = 1e-7


def why_no_dispatch(
    model: CompiledOPF, program: Program, theta: Array, error: InfeasibleError
) -> InfeasibleError:
    """Turn the `error` of one period's solve into one in an operator's words."""
    if program.is_nonlinear:
        rows = dict(zip(program.constraint_names, program.constraints, strict=False))
        words = {
            name: _conflict_words(rows[name], model.layout)
            for name in rows.keys() & error.constraints
        }
        listed = listing(dict.fromkeys(words.get(name) or name for name in error.constraints), 4)
        message = f"No AC dispatch was found. The nearest one does not keep {listed}."
        return InfeasibleError(message, error.constraints)
    cause = _cause_in_period(model, program, theta, str(error))
    return InfeasibleError(f"No feasible dispatch. {cause}", error.constraints)


def _cause_in_period(model: CompiledOPF, program: Program, theta: Array, otherwise: str) -> str:
    question = Infeasibility(program, theta)
    limits = _line_limits(program)
    cause = (
        _unanswered(model, theta)
        or _imbalance(model, program, question, limits)
        or _congestion(question, limits)
        or otherwise
    )
    out = list(model.layout.out)
    if out:
        cause += f" Line {listing(model.layout.names['line'][out])} is out of service."
    return cause


def _line_limits(program: Program) -> dict[str, int]:
    """Return the row of the hard limit of each line that the program has."""
    rows = {}
    for row, constraint in enumerate(program.constraints):
        block = constraint.parent_block()
        if (block.parent_component().local_name, constraint.local_name) == ("line", "limit"):
            rows[block.index()] = row
    return rows


def _unanswered(model: CompiledOPF, theta: Array) -> str | None:
    """Name a resource whose errors no generator can follow."""
    layout = model.layout
    can_move = layout.providers[model.compiled.param_values("share_limit", theta[None])[0] > 0]
    covered = layout.island[layout.generator_bus[can_move]]
    for k, name in enumerate(layout.resource_names):
        is_cut_off = (layout.spread[k] > 0) & ~np.isin(layout.island, covered)
        if is_cut_off.any() and name not in model.model.flexible_farms:
            buses = listing(layout.network.buses.index[is_cut_off])
            return f"No generator that can hold reserve is connected to {name} at bus {buses}."
    return None


def _imbalance(
    model: CompiledOPF, program: Program, question: Infeasibility, limits: dict[str, int]
) -> str | None:
    """Say what an island lacks, or has too much of, even if lines had no limits."""
    layout = model.layout
    balances = program.rows(model.model.balance)
    lacking = question.least_violation(_rows(balances), ignored=_rows(limits))
    if lacking is None:
        return None
    for island, mw in zip(balances, lacking, strict=True):
        place = ""
        if len(layout.islands) > 1:
            buses = layout.network.buses.index[layout.island == island]
            place = f" in the island of bus {listing(buses, 3)}"
        if mw > _NOISE_MW:
            return f"Demand{place} exceeds all capacity and forecasts by {mw:,.6g} MW."
        if mw < -_NOISE_MW:
            return f"Total pmin{place} exceeds demand by {-mw:,.6g} MW."
    return None


def _congestion(question: Infeasibility, limits: dict[str, int]) -> str | None:
    """Name the lines that even the best dispatch overloads."""
    excess = question.least_violation(_rows(limits), ignored=_rows({}))
    if excess is None:
        return None
    overloads = zip(limits, np.abs(excess), strict=True)
    lines = [f"{name} by {mw:,.4g} MW" for name, mw in overloads if mw > 1e-9]
    return f"Even the best one overloads line {listing(lines)}." if lines else None


def _rows(rows: dict[Any, int]) -> Index:
    return np.array(list(rows.values()), dtype=np.intp)


def _conflict_words(member: Any, layout: Layout) -> str | None:
    """Name a constraint or a bound in a list of limits; None if it is no limit."""
    wording = wording_of(member)
    if wording is None:
        return str(member.name)
    return wording.conflict and filled_in(wording.conflict, member, layout)


class Located(NamedTuple):
    """One of the m + n constraints of a horizon.

    `member` is its Pyomo constraint or variable. That belongs to `period`, unless it `is_linking`,
    and then `period` is the last one that it concerns. `position` is its place in its own program.
    """

    member: Any
    period: int
    position: int
    is_linking: bool


def locate(program: Joined, position: int) -> Located:
    """Find out what one of the m + n constraints of a horizon's program is."""
    k, own = program.owner(position)
    member = program.parts[k].program.component_at(own)
    length = len(program.parts) - 1
    if k < length:
        return Located(member, k, own, False)
    wording = wording_of(member)
    last_index = indices_of(member)[-1]
    period = last_index if isinstance(last_index, int) else 0
    return Located(member, length - 1 if wording and wording.at_end else period, own, True)


def why_no_horizon(
    models: Sequence[CompiledOPF], horizon: Horizon, failed: Optima
) -> InfeasibleError:
    """Name the first run of periods that has no plan by itself, and its limits in conflict."""
    program = failed.program
    assert isinstance(program, Joined)
    theta = failed.thetas[0]
    question = Infeasibility(program, theta)
    located = [locate(program, position) for position in range(program.m + program.n)]
    period = np.array([each.period for each in located])

    def within(first: int, last: int) -> Mask:
        return (period >= first) & (period <= last)

    ends = range(len(horizon) - 1)
    last = bisect_left(ends, True, key=lambda t: not question.is_feasible(within(0, t)))
    beginnings = range(1, last + 1)
    first = bisect_left(beginnings, True, key=lambda t: question.is_feasible(within(t, last)))
    positions = question.conflict(within(first, last))

    counts = question.term_counts
    limits = []
    for position in sorted(positions, key=lambda k: not located[k].is_linking):
        wording = wording_of(located[position].member)
        if wording is None or counts[position] > wording.trivial_terms:
            limits.append(_conflict_words(located[position].member, horizon.layout))
    text = f"These limits cannot all be kept: {listing(dict.fromkeys(filter(None, limits)), 8)}."
    involved = [located[position] for position in positions]
    is_of_time = any(
        each.is_linking or each.member.local_name.startswith("on[") for each in involved
    )
    if first == last and not is_of_time:
        own = theta[program.parameters.thetas[last]]
        text = _cause_in_period(models[last], program.parts[last].program, own, text)

    names = [program.constraint_names[position] for position in positions]
    if len(horizon) == 1:
        return InfeasibleError(f"No feasible dispatch. {text}", names)
    labels = horizon.labels
    where = labels[last] if first == last else f"{labels[first]} to {labels[last]}"
    message = f"No feasible plan for {horizon.span}. The conflict is in {where}. {text}"
    return InfeasibleError(message, names)


def why_no_commitment(
    models: Sequence[CompiledOPF], horizon: Horizon, search: IntegerSearch
) -> InfeasibleError:
    """Say why no integers will do, by those that come nearest to balancing every period."""
    program = search.program
    assert isinstance(program, Joined)
    balances = []
    for t, model in enumerate(models):
        rows = program.parts[t].program.rows(model.model.balance)
        balances += [program.row_ranges[t].start + row for row in rows.values()]
    nearest = search.nearest(np.array(balances))
    message = "No choice of the units that are on, or of the way that storage goes, will do."
    if nearest is not None and isinstance(nearest.errors.get(0), InfeasibleError):
        error = why_no_horizon(models, horizon, nearest)
        return InfeasibleError(f"{message} For the nearest: {error}", error.constraints)
    return InfeasibleError(f"No feasible plan for {horizon.span}. {message}")
