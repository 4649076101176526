"""Walk a Pyomo model once, and keep its coefficients as functions of the parameters."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sensitivity.compile.fingerprint import Fingerprint
from sensitivity.compile.model_parts import (
    active_objective,
    borrowed_parameters,
    declared_parameters,
)
from sensitivity.compile.parameters import Parameters, UnknownParameter
from sensitivity.compile.polynomial import DegreeError, Polynomial, Product, polynomial
from sensitivity.compile.program import LOWER, OBJECTIVE, UPPER, Fragment, Keys, Program
from sensitivity.compile.terms import CONSTANT, Affine, Quadratic, Quadratics, Terms
from sensitivity.compile.written import Factors, Written, WrittenFunctions
from sensitivity.errors import ModelError, NotConvexQP

Term = tuple[int, int, int, float]
"""(i, j, atom, weight): entry (i, j) of a table gains weight · φ[atom]."""


class Compiler:
    """Compiles a model, and later any blocks of extra constraints on its variables.

    `parts` names expressions, such as pieces of the objective, to compile beside it.
    `magnitude` gives a variable's typical size, which its solutions are then checked against.
    `borrowed` has parameters that are declared outside the model, and `constants` some that are to
    count as plain numbers. The constraints in `without` are left out.
    """

    def __init__(
        self,
        model: Any,
        parts: Mapping[str, Any] | None = None,
        magnitude: Callable[[Any], float] | None = None,
        borrowed: Sequence[Any] = (),
        constants: Sequence[Any] = (),
        without: Iterable[Any] = (),
    ) -> None:
        self._left_out = {id(constraint) for constraint in without}
        self.objective = active_objective(model)
        self.sign = 1.0 if self.objective.sense == pyo.minimize else -1.0
        self.parameters = Parameters([*declared_parameters(model), *borrowed], constants)
        self._magnitude = magnitude
        self._zeros = {id(constant) for constant in constants if constant.value == 0}
        self.column: dict[int, int] = {}
        self.base = self.compile(model, self.objective, parts)
        self.column = {id(variable): k for k, variable in enumerate(self.base.variables)}

    def program(self, extras: Iterable[Fragment] = (), keys: Keys = ()) -> Program:
        """Join the model with some of the blocks that `compile` has compiled."""
        return Program([self.base, *extras], self.parameters, self.objective.name, keys)

    def compile(self, block: Any, cost: Any, parts: Mapping[str, Any] | None = None) -> Fragment:
        """Compile the active constraints of `block`, and `cost`, its share of the objective."""
        constraints = self._constraints(block)
        used: dict[int, Any] = {}
        bodies = [
            self._expanded(c.body, 1, used, c, "Constraint {} is not linear") for c in constraints
        ]
        functions = self._parts({**(parts or {}), OBJECTIVE: self.sign * cost.expr}, used, cost)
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
            body = self._expanded(expression, 1, {}, expression, "Expression {} is not linear")
            for key, summands in body.items():
                terms += self._terms(row, self.column[key[0]] if key else CONSTANT, summands)
        return Affine(Terms.of(terms), len(expressions))

    def functions(self, expressions: Sequence[tuple[Any, Any]]) -> Any:
        """Compile (component, expression) pairs of the variables, without multiplying out."""
        parts = []
        products: list[Product] = []
        product_rows: list[int] = []
        for row, (owner, expression) in enumerate(expressions):
            used: dict[int, Any] = {}
            self._expanded(expression, 2, used, owner, "{} is neither linear nor quadratic")
            self._refuse_unused(used)
            remainder = polynomial(expression, 2, {}, products)
            parts.append(self._function(remainder, self.column))
            product_rows += [row] * (len(products) - len(product_rows))
        rows = np.repeat(np.arange(len(parts)), [len(part.i) for part in parts])
        rest = Quadratics(Terms.join([Terms.of([]), *parts]), rows, len(parts))
        if not products:
            return rest
        return WrittenFunctions(self._factors(products), np.array(product_rows), rest)

    def written(self, addition: Any = 0) -> Written | None:
        """Compile the objective plus `addition` as written; None without a product of sums."""
        products: list[Product] = []
        rest = polynomial(self.sign * (self.objective.expr + addition), 2, {}, products)
        if not products:
            return None
        return Written(self._factors(products), Quadratic(self._function(rest, self.column)))

    def _constraints(self, block: Any) -> list[Any]:
        active = block.component_data_objects(pyo.Constraint, active=True)
        return [constraint for constraint in active if id(constraint) not in self._left_out]

    def _factors(self, products: Sequence[Product]) -> Factors:
        weights, left, right = zip(*products, strict=True)
        return Factors(self.affine(weights), self.affine(left), self.affine(right))

    def _parts(
        self, parts: Mapping[str, Any], used: dict[int, Any], cost: Any
    ) -> dict[str, Polynomial]:
        """Multiply out each named part of the objective, and enter its variables in `used`."""
        fault = "Objective {} is neither linear nor quadratic"
        return {name: self._expanded(f, 2, used, cost, fault) for name, f in parts.items()}

    def _expanded(
        self, expression: Any, degree: int, used: dict[int, Any], owner: Any, fault: str
    ) -> Polynomial:
        """Multiply out an expression. Above `degree`, raise `fault` with the `owner`'s name."""
        try:
            return polynomial(expression, degree, used, zeros=self._zeros)
        except DegreeError:
            raise NotConvexQP(f"{fault.format(owner.name)} in the variables.") from None

    def _refuse_unused(self, variables: Mapping[int, Any]) -> None:
        for key, variable in variables.items():
            if key not in self.column:
                raise ModelError(f"No active constraint or objective has {variable.name}.")

    def _new_variables(self, block: Any, used: dict[int, Any]) -> list[Any]:
        """Return the used variables that have no column yet, in the order of their declaration."""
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
        """Return the terms of entry (i, j), whose value is `sign` times the sum of `summands`."""
        combination = self.parameters.expand(summands)
        return [(i, j, atom, sign * weight) for atom, weight in combination.items() if weight != 0]

    def _bounds(self, index: int, component: Any, constant: list[Any]) -> list[Term]:
        """Return the terms of a component's two bounds, less the `constant` of its body."""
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
        """Return the terms of a quadratic, in which CONSTANT stands for an absent variable."""
        terms: list[Term] = []
        for key, summands in f.items():
            i = column[key[0]] if len(key) > 0 else CONSTANT
            j = column[key[1]] if len(key) > 1 else CONSTANT
            terms += self._terms(i, j, summands)
        return Terms.of(terms)


def compile_model(model: Any, kind: Any = Compiler) -> tuple[Any, Fingerprint]:
    """Compile a user's model with this `kind` of compiler, and take its fingerprint."""
    borrowed: list[Any] = []
    try:
        compiler = kind(model)
    except UnknownParameter:  # Only now is it worth walking every expression once more.
        borrowed = borrowed_parameters(model)
        compiler = kind(model, borrowed=borrowed)
    root = model.model()
    used = [*compiler.base.variables, *(p for p in borrowed if p.is_variable_type())]
    return compiler, Fingerprint(root, [v for v in used if v.model() is not root])
