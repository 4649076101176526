"""Constraint generation: solve with a few blocks of constraints, and add those that are violated.

A block that a member lacks is checked at its solution, and a variable that it has fixed is checked
by its reduced cost. Whatever fails joins, so each member's problem only grows, and the loop ends.
This pays where few of very many constraints bind at an optimum.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from sensitivity.compile.program import Keys, Program
from sensitivity.errors import UnboundedError
from sensitivity.solve.batch import solve_batch, solve_roughly
from sensitivity.solve.fixing import VariableFixing
from sensitivity.solve.optima import Need, Optima
from sensitivity.solve.solvers import Solver
from sensitivity.solve.warm_start import WarmStart
from sensitivity.sparse import Array, Index


class LazyModel(Protocol):
    """A model with blocks of constraints that are built only when they are needed."""

    def program(self, blocks: Sequence[Keys]) -> Program:
        """Return a program with the blocks of all these members."""

    def separate(self, optima: Optima, members: Index) -> list[Keys]:
        """Return the blocks that each of some members needs: its own, and any it violates."""

    def bounding(self, blocks: Keys) -> Keys:
        """Return the blocks to try for a member that is unbounded with these."""


def solve_with_generation(
    model: LazyModel,
    thetas: Array,
    solver: Solver,
    starts: Sequence[WarmStart],
    need: Need = Need.GRADIENT,
    fixing: VariableFixing | None = None,
) -> Optima:
    """Solve for each row of `thetas`, as if the model had all of its blocks."""
    starts = list(starts)
    everyone = np.arange(len(thetas))
    members = everyone
    result: Optima | None = None
    while len(members):
        if len(thetas) == 1 and fixing is None:
            starts = [_generate_roughly(model, thetas[0], solver, starts[0])]
        program = model.program([start.blocks for start in starts])
        if result is not None and not program.has_same_main(result.program):
            members = everyone
        own_fixing = None if fixing is None else fixing.take(members)
        own_starts = [starts[member] for member in members.tolist()]
        found = solve_batch(program, thetas[members], solver, own_starts, need, own_fixing)
        result = _combined(result, members, found)

        again = _next_blocks(model, found)
        for k, blocks in again.items():
            starts[members[k]] = found.warm_start(k, blocks)
        if own_fixing is not None and found.savings:
            savings = np.array(list(found.savings.values()))
            own_fixing.take(np.array(list(found.savings))).release(savings)
        members = members[sorted(again)]
    assert result is not None
    return result


def _next_blocks(model: LazyModel, found: Optima) -> dict[int, Keys]:
    """Return the blocks of each member that must be solved again."""
    solved = found.solved
    needed = (
        dict(zip(solved.tolist(), model.separate(found, solved), strict=True))
        if len(solved)
        else {}
    )
    for k, error in found.errors.items():
        if isinstance(error, UnboundedError):
            needed[k] = model.bounding(found.blocks[k])
    return {k: keys for k, keys in needed.items() if keys != found.blocks[k] or k in found.savings}


def _combined(earlier: Optima | None, members: Index, found: Optima) -> Optima:
    """Return the results of all members, with the ones that were `found` for some."""
    if earlier is None:
        return found
    if len(members) == len(earlier):
        for member, failures in earlier.fallbacks.items():
            found.fallbacks[member] = failures + found.fallbacks.get(member, ())
        return found
    combined = earlier.in_program(found.program, np.arange(len(earlier)))
    combined.put(members, found, np.arange(len(members)))
    return combined


def _generate_roughly(
    model: LazyModel, theta: Array, solver: Solver, start: WarmStart
) -> WarmStart:
    """Find a lone member's blocks from unchecked answers, since a large one is slow to polish."""
    while start.x is None:
        program = model.program([start.blocks])
        if program.is_nonlinear:
            break
        rough = solve_roughly(program, theta, solver, start)
        if not rough.methods[0]:
            break
        (blocks,) = model.separate(rough, np.arange(1))
        if blocks != start.blocks:
            start = rough.warm_start(0, blocks)
        else:
            start = rough.warm_start(0, blocks, with_point=True)
            start = start._replace(side=None, method=rough.methods[0])
    return start
