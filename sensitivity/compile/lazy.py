"""Blocks of constraints that are built and compiled only when a solve first needs them."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any

from sensitivity.compile.compiler import Compiler
from sensitivity.compile.garbage import collector_paused
from sensitivity.compile.program import Fragment, Keys, Program

KEPT_PROGRAMS = 32
KEPT_VARIABLES = 200_000
"""More programs are kept of a small model, until together they have about so many variables."""

KEPT_BLOCKS = 4096


class LazyBlocks:
    """A compiled model with any choice of further blocks, each of which has a key.

    `build(key)` returns a Pyomo model and a block of it. The block may use the variables and the
    Params of the main model. Its cost is its Expression `penalty`, which counts towards the
    objective and towards the compiled function with the name `function`.
    """

    def __init__(
        self, compiler: Compiler, build: Callable[[Any], tuple[Any, Any]], function: str
    ) -> None:
        self._compiler = compiler
        self._build = build
        self._function = function
        self._compiled = lru_cache(KEPT_BLOCKS)(self._compile)
        kept = max(KEPT_PROGRAMS, KEPT_VARIABLES // (len(compiler.base.variables) + 200))
        self.program = lru_cache(kept)(self._join)

    def _join(self, keys: Keys) -> Program:
        return self._compiler.program(map(self._compiled, keys), keys)

    @collector_paused()
    def _compile(self, key: Hashable) -> Fragment:
        model, block = self._build(key)
        fragment = self._compiler.compile(block, block.penalty, {self._function: block.penalty})
        return fragment.owned_by(model)
