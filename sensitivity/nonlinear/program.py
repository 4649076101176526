"""A compiled nonlinear model: min f(x, φ) subject to lower(φ) ≤ (g(x, φ), x) ≤ upper(φ).

At a point (x₀, y), its **local QP** has the Hessian of the Lagrangian P = ∇²(f + y·g), the
Jacobian A = ∇g, the same gradient of the objective, and the constraints g(x₀) + A (x − x₀). So
(x₀, y) meets the KKT conditions of that QP just if it meets those of the model.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import casadi
import numpy as np

from sensitivity.compile.compiler import Compiler
from sensitivity.compile.program import LOWER, OBJECTIVE, UPPER, Fragment, Program
from sensitivity.compile.terms import CONSTANT, Terms
from sensitivity.errors import ModelError
from sensitivity.nonlinear.translate import Translation
from sensitivity.qp import QP
from sensitivity.sparse import Array, Index, Mask, Triplets


class NonlinearCompiler(Compiler):
    """Compiles the variables, bounds and `parts` into `base`, and (g, f) into `translation`."""

    def compile(self, block: Any, cost: Any, parts: Mapping[str, Any] | None = None) -> Fragment:
        constraints = self._constraints(block)
        self.translation = Translation(self.parameters)
        for constraint in constraints:
            self.translation.add(constraint.body, constraint)
        self.translation.add(cost.expr, cost)
        variables = self._new_variables(block, self.translation.variables)
        on_rows = self._bound_terms(constraints)
        on_variables = self._bound_terms(variables)
        none = Terms.of([])
        column = {id(variable): k for k, variable in enumerate(variables)}
        named = self._parts(parts or {}, {}, cost)
        functions = {name: self._function(f, column) for name, f in named.items()}
        functions[OBJECTIVE] = none
        sizes = None if self._magnitude is None else np.array([*map(self._magnitude, variables)])
        return Fragment(variables, constraints, none, on_rows, on_variables, functions, sizes)

    def _bound_terms(self, components: Sequence[Any]) -> Terms:
        terms = []
        for index, component in enumerate(components):
            terms += self._bounds(index, component, [])
        return Terms.of(terms)

    def functions(self, expressions: Sequence[tuple[Any, Any]]) -> "Functions":
        translation = Translation(self.parameters)
        for owner, expression in expressions:
            translation.add(expression, owner)
        self._refuse_unused(translation.variables)
        return Functions(translation, self.column, [owner for owner, _ in expressions])


class Functions:
    """Smooth functions of x and φ, for a row of each at a time, as `Quadratics` has them."""

    def __init__(self, translation: Translation, column: dict[int, int], owners: list[Any]) -> None:
        self.size = translation.size
        self._owners = owners
        x, atoms, values = translation.symbols(column)
        weights = casadi.SX.sym("weight", self.size)
        total = casadi.dot(weights, values)
        self._values = Compiled([x, atoms], [values])
        self._vjp = Compiled([weights, x, atoms], [casadi.gradient(total, s) for s in (x, atoms)])

    def values(self, x: Array, atoms: Array) -> Array:
        table = np.array([self._values(*row)[0] for row in zip(x, atoms, strict=True)])
        undefined = np.flatnonzero(np.isnan(table).any(axis=0))
        if len(undefined):
            raise ModelError(f"{self._owners[undefined[0]].name} has no value at the solution.")
        return table

    def vjp(self, weights: Array, x: Array, atoms: Array) -> tuple[Array, Array]:
        """(∂/∂x, ∂/∂φ) of weights · values."""
        rows = [self._vjp(*row) for row in zip(weights, x, atoms, strict=True)]
        on_x, on_atoms = (np.array(part) for part in zip(*rows, strict=True))
        if not np.isfinite(on_x).all():
            raise ModelError("An output has no derivative at the solution, as sqrt has none at 0.")
        return on_x, on_atoms


class Compiled:
    """A casadi function of numpy vectors. Of a sparse matrix, it gives the stored entries."""

    def __init__(self, inputs: list[casadi.SX], outputs: list[casadi.SX]) -> None:
        self._function = casadi.Function("compiled", inputs, outputs)

    def __call__(self, *inputs: Array) -> list[Array]:
        # Buffers spare the conversions, which would take longer than the function.
        arrays = [np.array(each, dtype=float) for each in inputs]
        outputs = [np.zeros(self._function.nnz_out(k)) for k in range(self._function.n_out())]
        buffer, evaluate = self._function.buffer()
        for k, array in enumerate(arrays):
            buffer.set_arg(k, memoryview(array))  # type: ignore[arg-type]
        for k, array in enumerate(outputs):
            buffer.set_res(k, memoryview(array))  # type: ignore[arg-type]
        evaluate()
        return outputs


class Local(NamedTuple):
    """The local QP, with the `values` of g and then f, and the `gradient` of f, at its point.

    `sharp` marks the variables that lack a second derivative, as x**1.5 does at 0. P has 0 there.
    """

    qp: QP
    values: Array
    gradient: Array
    sharp: Mask

    @property
    def is_finite(self) -> bool:
        """Whether the model has values and first derivatives at the point."""
        return all(np.isfinite(part).all() for part in (self.values, self.qp.A.value, self.qp.q))


class _Frame(Program):
    """The names, parameters and bounds of a nonlinear model, with its objective."""

    def __init__(self, nonlinear: "NonlinearProgram", compiler: NonlinearCompiler) -> None:
        super().__init__([compiler.base], compiler.parameters, compiler.objective.name)
        self._nonlinear = nonlinear

    def function(self, name: str) -> Any:
        return _Objective(self._nonlinear) if name == OBJECTIVE else super().function(name)

    def lagrangian_gradients(self, x: Array, y: Array, atoms: Array) -> Array:
        members = zip(x, y, atoms, strict=True)
        return np.array([self._nonlinear.lagrangian_gradient(*member) for member in members])


class _Objective(NamedTuple):
    nonlinear: "NonlinearProgram"

    def values(self, x: Array, atoms: Array) -> Array:
        members = zip(x, atoms, strict=True)
        return np.array([self.nonlinear.values(*member)[0][-1] for member in members])


class NonlinearProgram:
    """A nonlinear model as casadi functions, with their first and second derivatives.

    Attributes:
        frame: The model without its functions: the names, the parameters and the bounds.
        nlp: The problem as IPOPT takes it.
        derivatives: The Jacobian and the Hessian, for IPOPT.
        curved: The entries of the Jacobian of (g, f) that vary with x.
    """

    def __init__(self, compiler: NonlinearCompiler, regularization: float = 0.0) -> None:
        self.frame = _Frame(self, compiler)
        self.sign = compiler.sign
        self.regularization = regularization
        self.objective = compiler.objective
        self._base = compiler.base
        x, atoms, functions = compiler.translation.symbols(compiler.column)
        g = functions[:-1, 0]
        f = compiler.sign * functions[-1] + regularization * casadi.sumsqr(x)
        weight = casadi.SX.sym("weight")
        y = casadi.SX.sym("y", self.frame.m)
        A = casadi.jacobian(g, x)
        gradient = casadi.jacobian(f, x)
        P = casadi.hessian(weight * f + casadi.dot(y, g), x)[0]
        self.nlp = {"x": x, "p": atoms, "f": f, "g": g}
        self.derivatives = {
            "jac_g": casadi.Function("jac_g", [x, atoms], [g, A]),
            "hess_lag": casadi.Function("hess_lag", [x, atoms, weight, y], [casadi.triu(P)]),
        }

        # From here on, f is the last row. casadi stores by columns, and a QP's A is in row order.
        values = casadi.vertcat(g, f)
        transposed = casadi.vertcat(A, gradient).T
        entries = casadi.sparsity_cast(transposed, casadi.Sparsity.dense(transposed.nnz()))
        values_by_atom = casadi.jacobian(values, atoms)
        entries_by_atom = casadi.jacobian(entries, atoms)
        self._jacobian = _pattern(transposed).T
        self._hessian = _pattern(P)
        self._values_by_atom = _pattern(values_by_atom)
        self._entries_by_atom = _pattern(entries_by_atom)
        self._first = Compiled([x, atoms], [values, entries])
        self._second = Compiled([x, atoms, weight, y], [P])
        self._by_atom = Compiled([x, atoms], [values_by_atom, entries_by_atom])
        varies = casadi.which_depends(entries, x, 1, True)
        self.curved = self._jacobian.where(np.array(varies, dtype=bool))

    @cached_property
    def row_names(self) -> list[str]:
        """The names of the constraints g, and then of the objective f."""
        return [*self.frame.constraint_names[: self.frame.m], self.frame.objective_name]

    @property
    def used_atoms(self) -> Index:
        return np.unique(self._values_by_atom.col)

    def values(self, x: Array, atoms: Array) -> tuple[Array, Triplets]:
        """(g, f) and its Jacobian."""
        values, entries = self._first(x, atoms)
        return values, replace(self._jacobian, value=entries)

    def local(self, x: Array, y: Array, atoms: Array, bounds: QP) -> Local:
        """Return the local QP at (x, y)."""
        m = self.frame.m
        n = self.frame.n
        values, jacobian = self.values(x, atoms)
        P = replace(self._hessian, value=self._second(x, atoms, np.ones(1), y[:m])[0])
        sharp = np.isin(np.arange(n), P.row[~np.isfinite(P.value)])
        P.value[~np.isfinite(P.value)] = 0
        A = jacobian.select(np.arange(m), np.arange(n))
        with np.errstate(invalid="ignore"):
            gradient = jacobian.select(np.array([m]), np.arange(n)).toarray()[0]
            shift = np.concatenate([values[:m] - A @ x, np.zeros(n)])
            qp = QP(P, gradient - P @ x, A, bounds.lower - shift, bounds.upper - shift)
        return Local(qp, values, gradient, sharp)

    def lagrangian_gradient(self, x: Array, y: Array, atoms: Array) -> Array:
        """∂/∂φ of f + y · ((g, x) − b): by the envelope theorem, that of the optimal value."""
        of_values = replace(self._values_by_atom, value=self._by_atom(x, atoms)[0])
        on_functions = of_values.T @ np.append(y[: self.frame.m], 1.0)
        return on_functions - self.frame.bounds_vjp(np.sign(y), y, len(atoms))

    def linearise_in_atoms(self, x: Array, atoms: Array) -> Program:
        """How the local QP at x changes with φ. Only the derivatives of this program have a use.

        Row i of (g, f) changes by  ∂gᵢ/∂φ + Σⱼ ∂Aᵢⱼ/∂φ · (xⱼ − x₀ⱼ).
        """
        frame = self.frame
        m = frame.m
        values, entries = self._by_atom(x, atoms)
        of_values = replace(self._values_by_atom, value=values).without_zeros()
        of_entries = replace(self._entries_by_atom, value=entries).without_zeros().in_row_order()
        i = self._jacobian.row[of_entries.row]
        j = self._jacobian.col[of_entries.row]
        terms = Terms.join(
            [
                Terms(i, j, of_entries.col, of_entries.value),
                Terms(i, np.full(len(i), CONSTANT), of_entries.col, -of_entries.value * x[j]),
                Terms(of_values.row, 0 * of_values.row + CONSTANT, of_values.col, of_values.value),
            ]
        )
        cost = terms.where(terms.i == m)
        constants = terms.where((terms.i < m) & (terms.j == CONSTANT))
        moved = [
            replace(constants, j=np.full(len(constants.j), side), weight=-constants.weight)
            for side in (LOWER, UPPER)
        ]
        slopes = replace(cost, i=cost.j, j=np.full(len(cost.j), CONSTANT))
        fragment = replace(
            self._base,
            matrix=terms.where((terms.i < m) & (terms.j != CONSTANT)),
            row_bounds=Terms.join([self._base.row_bounds, *moved]),
            functions=self._base.functions | {OBJECTIVE: slopes},
        )
        program = Program([fragment], frame.parameters, frame.objective_name)
        program.variable_names = frame.variable_names
        program.constraint_names = frame.constraint_names
        return program


def _pattern(matrix: casadi.SX) -> Triplets:
    """Ones, where the matrix has an entry."""
    row, col = (np.array(each, dtype=np.intp) for each in matrix.sparsity().get_triplet())
    return Triplets(row, col, np.ones(len(row)), matrix.shape)
