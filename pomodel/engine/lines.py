"""Line screening: solve with a few lines, and add others until none of them matters."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
import pyomo.environ as pyo

from sensitivity.compile.compiler import Compiler
from sensitivity.compile.program import Fragment, Program
from sensitivity.errors import UnboundedError
from sensitivity.sparse import Array, Index, Mask

OVERLOAD_MW = 1e-7
LINES_PER_ROUND = 5
_KEPT_PROGRAMS = 32


class Round(Protocol):
    """One solve with some of the lines."""

    @property
    def overload(self) -> Array:
        """How far each rated line is over its limit, in MW."""

    @property
    def limits(self) -> Array: ...

    @property
    def is_settled(self) -> bool:
        """False if the model must be solved again for a reason other than its lines."""


Result = TypeVar("Result", bound=Round)


def screen_lines(solve: Callable[[Mask], Result], monitored: Mask) -> Result:
    """Call `solve` with ever more lines, until its result solves the model with all of them."""
    while True:
        try:
            result = solve(monitored)
        except UnboundedError:
            if monitored.all():
                raise
            monitored = np.ones_like(monitored)  # Only lines may bound what a user has added.
            continue
        excess = np.where(monitored, 0, result.overload - OVERLOAD_MW) / result.limits
        lines = worst(excess, max(LINES_PER_ROUND, int(monitored.sum()) // 2))
        if result.is_settled and not len(lines):
            return result
        monitored = monitored.copy()
        monitored[lines] = True


def worst(scores: Array, count: int) -> Index:
    """Up to `count` positions with a positive score, the largest first."""
    positive = np.flatnonzero(scores > 0)
    return positive[np.argsort(-scores[positive], kind="stable")[:count]]


class LinePrograms:
    """A compiled model with any choice of lines. A line is built and compiled when first needed.

    `add_line(block, name)` writes a line on a block, with its cost as `block.penalty`. That cost
    counts towards the objective, and towards the model's compiled function `part`.
    """

    def __init__(
        self,
        compiler: Compiler,
        names: Sequence[str],
        add_line: Callable[[Any, str], None],
        part: str,
    ) -> None:
        self._compiler, self._names, self._add_line, self._part = compiler, names, add_line, part
        self._model = pyo.ConcreteModel()
        self._model.line = self.blocks = pyo.Block(pyo.Any)
        self._fragments: dict[int, Fragment] = {}
        self._programs: OrderedDict[tuple[int, ...], Program] = OrderedDict()

    def program(self, lines: Mask) -> Program:
        key = tuple(np.flatnonzero(lines).tolist())
        if key not in self._programs:
            self._programs[key] = self._compiler.program(map(self._fragment, key))
            if len(self._programs) > _KEPT_PROGRAMS:
                self._programs.popitem(last=False)
        self._programs.move_to_end(key)
        return self._programs[key]

    def _fragment(self, line: int) -> Fragment:
        if line not in self._fragments:
            block = self.blocks[self._names[line]]
            self._add_line(block, self._names[line])
            parts = {self._part: block.penalty}
            self._fragments[line] = self._compiler.compile(block, block.penalty, parts)
        return self._fragments[line]
