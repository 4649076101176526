"""A Pyomo model whose variables have known typical sizes, compiled for many fast solves."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sensitivity.analyse.analysis import Analysis
from sensitivity.compile.compiler import Compiler
from sensitivity.compile.fingerprint import Fingerprint
from sensitivity.compile.garbage import collector_paused
from sensitivity.compile.lazy import LazyBlocks
from sensitivity.compile.model_parts import members
from sensitivity.compile.program import Keys, Program
from sensitivity.compile.terms import Affine
from sensitivity.solve.batch import solve_batch
from sensitivity.solve.optima import Optima
from sensitivity.solve.solvers import Solver
from sensitivity.sparse import Array, Index, Triplets

BlockBuilder = Callable[[Any], tuple[Any, Any]]
"""From the key of a block to a Pyomo model and that block of it, as `LazyBlocks` describes."""


class CompiledModel:
    """The model becomes matrices once. After that, a solve needs only θ, the values of its Params.

    Args:
        model: A Pyomo model with one objective.
        functions: Expressions to compile beside the objective, such as its parts, by name.
        typical_size: The size of a variable, which its solutions are checked against.
        constants: The names of Params to compile as plain numbers, which is faster to solve.
        without: Constraints to leave out.
        is_nonlinear: Whether to compile for IPOPT. That needs casadi.

    Attributes:
        positions: The place in θ of each other mutable Param, by its name.
    """

    @collector_paused()
    def __init__(
        self,
        model: Any,
        functions: Mapping[str, Any],
        typical_size: Callable[[Any], float],
        constants: Iterable[str] = (),
        without: Iterable[Any] = (),
        is_nonlinear: bool = False,
    ) -> None:
        self.model = model
        self._fingerprint = Fingerprint(model)
        self.constants = {name: _values(model.component(name)) for name in constants}
        entries = [entry for name in self.constants for entry in model.component(name).values()]
        options: dict[str, Any] = {"constants": entries, "without": without}
        if is_nonlinear:
            from sensitivity.nonlinear.solving import NonlinearCompiler, local_program

            nonlinear = NonlinearCompiler(model, functions, typical_size, **options)
            self._compiler: Compiler = nonlinear
            self._main = local_program(nonlinear)
        else:
            self._compiler = Compiler(model, functions, typical_size, **options)
            self._main = self._compiler.program()
        self.parameters = self._compiler.parameters
        self.positions = {
            param.name: self.parameters.positions(members(param))
            for param in model.component_objects(pyo.Param)
            if param.mutable and param.name not in self.constants
        }
        self._blocks: LazyBlocks | None = None

    def with_blocks(self, build: BlockBuilder, function: str) -> "CompiledModel":
        """Return the same model with lazy blocks, whose costs also count towards `function`."""
        other = copy.copy(self)
        other._blocks = LazyBlocks(self._compiler, build, function)
        return other

    def program(self, blocks: Keys = ()) -> Program:
        """Return the program of the model with these blocks."""
        if not blocks:
            return self._main
        assert self._blocks is not None
        return self._blocks.program(blocks)

    def is_current(self) -> bool:
        """Return whether the Pyomo model is as it was compiled, but for the values in θ."""
        return self._fingerprint.matches() and all(
            np.array_equal(_values(self.model.component(name)), values)
            for name, values in self.constants.items()
        )

    def coefficients(self, theta: Array) -> Iterator[np.ndarray]:
        """Yield arrays that together identify the compiled model at one θ."""
        base = self._compiler.base
        yield self.parameters.atoms(theta)
        for terms in (base.matrix, base.row_bounds, base.variable_bounds, *base.functions.values()):
            yield from (terms.i, terms.j, terms.atom, terms.weight)

    def columns(self, variables: Iterable[Any]) -> Index:
        """Return the place in x of each variable, or −1 for one that is fixed or unused."""
        column = self._compiler.column
        return np.array([column.get(id(variable), -1) for variable in variables], dtype=np.intp)

    def affine(self, expressions: Sequence[Any]) -> Affine:
        """Compile expressions that are linear in the model's variables."""
        return self._compiler.affine(expressions)

    def param_values(self, name: str, thetas: Array) -> Array:
        """Return the entries of one Param, with a row for each θ."""
        if name in self.constants:
            return np.tile(self.constants[name], (len(thetas), 1))
        return thetas[:, self.positions[name]]

    def nonlinear_functions(self, x: Array, atoms: Array) -> tuple[Array, Triplets]:
        """Evaluate a nonlinear model's constraints and then its objective, with their Jacobian."""
        return self._main.local_solver.program.values(x, atoms)

    def analysis(self, optima: Optima, blocks: Keys, solver: Solver) -> Analysis:
        """Analyse a batch of one in this model with these blocks.

        It may have been solved with further constraints, as long as those do not bind.
        """
        local = self._main.local_solver
        if local is not None:
            optimum = optima.optimum()
            if optima.program is not self._main:
                optimum = local.carried_over(optimum)
            return local.analysed(optimum, solver)
        start = optima.warm_start(0, blocks, with_point=True)._replace(blocks=blocks, side=None)
        optimum = solve_batch(self.program(blocks), optima.thetas, solver, [start]).optimum()
        return Analysis(replace(optimum, solver=optima.methods[0]), solver)


def _values(param: Any) -> Array:
    return np.array([entry.value for entry in param.values()], dtype=float)
