"""Line screening: solve with a few lines, and add others until none of them matters."""

from collections import Counter, OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pyomo.environ as pyo

from pomodel.network.limits import FlowLimit, Limits, Watched
from sensitivity.compile.compiler import Compiler
from sensitivity.compile.program import Fragment, Program
from sensitivity.errors import UnboundedError
from sensitivity.sparse import Array, Index

OVERLOAD_MW = 1e-7
LINES_PER_ROUND = 5
_KEPT_PROGRAMS = 32

Lines = frozenset[int]
"""The numbers of some flow limits. Each is a line, in the intact grid or after one outage."""


class Loading(NamedTuple):
    """How far some limits are exceeded, in MW. Any limit that is not listed has room."""

    watched: Watched
    overload: Array
    ratings: Array


class Round(Protocol):
    """One solve with some of the lines."""

    @property
    def loadings(self) -> Sequence[Loading]: ...

    @property
    def is_settled(self) -> bool:
        """False if the model must be solved again for a reason other than its lines."""


Result = TypeVar("Result", bound=Round)


def screen_lines(solve: Callable[[Lines], Result], monitored: Lines, limits: Limits) -> Result:
    """Call `solve` with ever more lines, until its result solves the model with all of them."""
    while True:
        try:
            result = solve(monitored)
        except UnboundedError:
            rated = frozenset(range(len(limits.rated)))
            if rated <= monitored:
                raise
            monitored |= rated  # Only lines may bound what a user has added.
            continue
        more = joining(result.loadings, monitored)
        if result.is_settled and not more:
            return result
        monitored |= more


def joining(loadings: Sequence[Loading], monitored: Lines) -> set[int]:
    """The worst overloads that the model does not know of.

    Relieving a line in its worst outage mostly relieves it in the others too. So each line gets
    one more limit, and another for each that is in the model and is overloaded all the same.
    """
    found: list[tuple[float, int, int]] = []
    for watched, overload, ratings in loadings:
        over = np.flatnonzero(overload > OVERLOAD_MW)
        shares = (OVERLOAD_MW - overload[over]) / ratings[over]
        columns = shares, watched.numbers[over], watched.line[over]
        found += zip(*(column.tolist() for column in columns), strict=True)
    allowed = Counter(line for _, number, line in found if number in monitored)
    chosen: set[int] = set()
    for _, number, line in sorted(found):
        if number not in monitored and number not in chosen and allowed[line] >= 0:
            chosen.add(number)
            allowed[line] -= 1
            if len(chosen) == max(LINES_PER_ROUND, len(monitored) // 2):
                break
    return chosen


def worst(scores: Array, count: int) -> Index:
    """Up to `count` positions with a positive score, the largest first."""
    positive = np.flatnonzero(scores > 0)
    return positive[np.argsort(-scores[positive], kind="stable")[:count]]


class LinePrograms:
    """A compiled model with any choice of lines. A line is built and compiled when first needed.

    `add_line(block, limit)` writes a line on a block, with its cost as `block.penalty`. That cost
    counts towards the objective, and towards the model's compiled function `part`.
    """

    def __init__(
        self,
        compiler: Compiler,
        limits: Limits,
        add_line: Callable[[Any, FlowLimit], None],
        part: str,
    ) -> None:
        self._compiler, self._limits, self._add_line, self._part = compiler, limits, add_line, part
        self._model = pyo.ConcreteModel()
        self._model.line = self.blocks = pyo.Block(pyo.Any)
        self._fragments: dict[int, Fragment] = {}
        self._programs: OrderedDict[tuple[int, ...], Program] = OrderedDict()

    def program(self, lines: Lines) -> Program:
        key = tuple(sorted(lines))
        if key not in self._programs:
            self._programs[key] = self._compiler.program(map(self.fragment, key))
            if len(self._programs) > _KEPT_PROGRAMS:
                self._programs.popitem(last=False)
        self._programs.move_to_end(key)
        return self._programs[key]

    def fragment(self, line: int) -> Fragment:
        if line not in self._fragments:
            limit = self._limits.one(line)
            block = self.blocks[limit.name]
            self._add_line(block, limit)
            parts = {self._part: block.penalty}
            self._fragments[line] = self._compiler.compile(block, block.penalty, parts)
        return self._fragments[line]
