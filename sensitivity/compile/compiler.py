"""Walk a Pyomo model once, and keep its coefficients as functions of the parameters."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sensitivity.compile.parameters import Parameters, members
from sensitivity.compile.polynomial import DegreeError, Polynomial, polynomial
from sensitivity.compile.program import LOWER, OBJECTIVE, UPPER, Fragment, Program
from sensitivity.compile.terms import CONSTANT, Affine, Terms
from sensitivity.errors import ModelError

Term = tuple[int, int, int, float]

_HARMLESS = (
    pyo.Block, pyo.Constraint, pyo.Objective, pyo.Var, pyo.Param, pyo.Expression, pyo.Set,
    pyo.RangeSet, pyo.SetOf, pyo.Suffix, pyo.BuildAction, pyo.BuildCheck,
)  # fmt: skip


class Compiler:
    """Compiles a model, and later any blocks of extra constraints on its variables.

    `parts` names expressions, such as pieces of the objective, to compile beside it.
    `magnitude` gives a variable's typical size; without it, sizes are estimated at each solve.
    """

    def __init__(
        self,
        model: Any,
        parts: Mapping[str, Any] | None = None,
        magnitude: Callable[[Any], float] | None = None,
    ) -> None:
        self.objective = active_objective(model)
        self.sign = 1.0 if self.objective.sense == pyo.minimize else -1.0
        self.parameters = Parameters(_parameters(model))
        self._magnitude = magnitude
        self.column: dict[int, int] = {}
        self.base = self.compile(model, self.objective, parts)
        self.column = {id(variable): k for k, variable in enumerate(self.base.variables)}

    def program(self, extras: Iterable[Fragment] = ()) -> Program:
        """The model together with some of the blocks compiled by `compile`."""
        return Program([self.base, *extras], self.parameters, self.objective.name)

    def compile(self, block: Any, cost: Any, parts: Mapping[str, Any] | None = None) -> Fragment:
        """Compile the active constraints of `block`, and `cost`, its share of the objective."""
        constraints = list(block.component_data_objects(pyo.Constraint, active=True))
        used: dict[int, Any] = {}
        bodies = [_expanded(c.body, 1, used, c, "Constraint {} is not linear") for c in constraints]
        fault = "Objective {} is neither linear nor quadratic"
        functions = {name: _expanded(f, 2, used, cost, fault) for name, f in (parts or {}).items()}
        functions[OBJECTIVE] = _expanded(self.sign * cost.expr, 2, used, cost, fault)
        variables = self._new_variables(block, used)
        column = self.column | {id(v): k for k, v in enumerate(variables, len(self.column))}
        matrix: list[Term] = []
        row_bounds: list[Term] = []
        for row, (constraint, body) in enumerate(zip(constraints, bodies, strict=True)):
            row_bounds += self._bounds(row, constraint, body.pop((), []))
            for (variable,), summands in body.items():
                matrix += self._terms(row, column[variable], summands)
        bounds = [term for v in variables for term in self._bounds(column[id(v)], v, [])]
        return Fragment(
            variables,
            constraints,
            Terms.of(matrix),
            Terms.of(row_bounds),
            Terms.of(bounds),
            {name: self._function(f, column) for name, f in functions.items()},
            None if self._magnitude is None else np.array([*map(self._magnitude, variables)]),
        )

    def affine(self, expressions: Sequence[Any]) -> Affine:
        """Compile expressions that are linear in the main model's variables."""
        terms: list[Term] = []
        for row, expression in enumerate(expressions):
            body = _expanded(expression, 1, {}, expression, "Expression {} is not linear")
            for key, summands in body.items():
                terms += self._terms(row, self.column[key[0]] if key else CONSTANT, summands)
        return Affine(Terms.of(terms), len(expressions))

    def _new_variables(self, block: Any, used: dict[int, Any]) -> list[Any]:
        """The variables in use that have no column yet, in the order of their declaration."""
        declared = {id(v): v for v in block.component_data_objects(pyo.Var) if id(v) in used}
        variables = [v for key, v in (declared | used).items() if key not in self.column]
        for variable in variables:
            if not variable.is_continuous():
                raise ModelError(
                    f"Variable {variable.name} is not continuous, so the solution has no "
                    "derivative. Fix it at a value, or relax its domain."
                )
        return variables

    def _terms(self, i: int, j: int, summands: list[Any], sign: int = 1) -> list[Term]:
        combination = self.parameters.expand(summands)
        return [(i, j, atom, sign * weight) for atom, weight in combination.items() if weight != 0]

    def _bounds(self, index: int, component: Any, constant: list[Any]) -> list[Term]:
        """The constant part of a constraint's body moves into its bounds."""
        terms: list[Term] = []
        moved = self._terms(index, LOWER, constant, -1)
        for side, bound, absent in (
            (LOWER, component.lower, -np.inf),
            (UPPER, component.upper, np.inf),
        ):
            terms += self._terms(index, side, [absent if bound is None else bound])
            if bound is not None:
                terms += [(index, side, atom, weight) for _, _, atom, weight in moved]
        return terms

    def _function(self, f: Polynomial, column: Mapping[int, int]) -> Terms:
        terms: list[Term] = []
        for key, summands in f.items():
            i = column[key[0]] if len(key) > 0 else CONSTANT
            j = column[key[1]] if len(key) > 1 else CONSTANT
            terms += self._terms(i, j, summands)
        return Terms.of(terms)


def active_objective(model: Any) -> Any:
    if not hasattr(model, "component_data_objects") or not model.is_constructed():
        raise ModelError(
            "Expected a concrete Pyomo model. For an abstract one, call create_instance() first."
        )
    for component in model.component_objects(active=True):
        if component.ctype not in _HARMLESS and hasattr(component, "deactivate"):
            raise ModelError(
                f"{component.name} is a {component.ctype.__name__}, which no LP or QP can hold."
            )
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        found = ", ".join(objective.name for objective in objectives) or "none"
        raise ModelError(f"The model needs exactly one active objective; it has {found}.")
    return objectives[0]


def _parameters(model: Any) -> list[Any]:
    found = [
        member
        for param in model.component_objects(pyo.Param)
        if param.mutable
        for member in members(param)
    ]
    found += [variable for variable in model.component_data_objects(pyo.Var) if variable.fixed]
    return list({id(component): component for component in found}.values())


def _expanded(
    expression: Any, degree: int, used: dict[int, Any], owner: Any, fault: str
) -> Polynomial:
    try:
        return polynomial(expression, degree, used)
    except DegreeError:
        raise ModelError(f"{fault.format(owner.name)} in the variables.") from None
