"""From Pyomo expressions to casadi's, which have exact sparse first and second derivatives.

A call of casadi takes far longer than the arithmetic in it. So all terms that have the same
formula, such as those of one indexed constraint, are translated together, as vectors.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import casadi
import numpy as np
import scipy.sparse as sp
from pyomo.core import expr
from pyomo.core.expr.numvalue import is_potentially_variable

from sensitivity.compile.formula import SMOOTH
from sensitivity.compile.parameters import Parameters
from sensitivity.errors import ModelError

Step = tuple[str, tuple[int, ...]]
"""An operation, and the earlier steps that it reads."""

LEAF: Step = ("leaf", ())

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "sum": lambda first, *others: sum(others, first),
    "neg": operator.neg,
    "prod": operator.mul,
    "mon": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "Expr_if": casadi.if_else,
    **{name: getattr(casadi, name) for name in SMOOTH},
}


class Translation:
    """A list of functions of the variables x and of the atoms φ.

    A part of an expression that has no variable is a coefficient: a weighted sum of atoms, as in
    an LP. So `abs(p)` and the like keep their one-sided derivatives.
    """

    def __init__(self, parameters: Parameters) -> None:
        self.size = 0
        self.variables: dict[int, Any] = {}
        self._parameters = parameters
        self._terms: dict[tuple[Step, ...], list[tuple[int, list[Any]]]] = defaultdict(list)

    def add(self, expression: Any, owner: Any) -> None:
        """Append one function. An error names its `owner`."""
        while _is_named(expression):
            expression = expression.expr
        for term in expression.args if isinstance(expression, expr.SumExpression) else [expression]:
            formula, leaves = _formula(term, owner)
            self._terms[formula].append((self.size, [*map(self._leaf, leaves)]))
        self.size += 1

    def symbols(self, column: Mapping[int, int]) -> tuple[casadi.SX, casadi.SX, casadi.SX]:
        """x, φ and the functions. `column` has each variable's place in x, by its `id`."""
        x = casadi.SX.sym("x", len(column))
        atoms = casadi.SX.sym("atom", self._parameters.atom_count)
        inputs = casadi.vertcat(x, 1, atoms[1:, 0])  # With a plain 1, numbers stay numbers.
        functions = casadi.SX.zeros(self.size)
        for formula, terms in self._terms.items():
            rows, leaves = zip(*terms, strict=True)
            vectors = (_vector(each, column, inputs) for each in zip(*leaves, strict=True))
            results: list[casadi.SX] = []
            for name, reads in formula:
                arguments = [results[k] for k in reads]
                results.append(_OPERATIONS[name](*arguments) if reads else next(vectors))
            count = len(rows)
            sums = sp.csc_matrix((np.ones(count), (rows, range(count))), (self.size, count))
            functions += casadi.DM(sums) @ results[-1]
        return x, atoms, functions

    def _leaf(self, node: Any) -> int | dict[int, float]:
        """A variable's `id`, or a coefficient as {atom: weight}."""
        if not _is_free_variable(node):
            return self._parameters.expand([node])
        self.variables[id(node)] = node
        return id(node)


def _vector(leaves: tuple[Any, ...], column: Mapping[int, int], inputs: casadi.SX) -> casadi.SX:
    """Stack the leaves into a vector. Each is a weighted sum of the `inputs`, x and then φ."""
    entries = []
    for row, leaf in enumerate(leaves):
        if isinstance(leaf, int):
            entries.append((1.0, row, column[leaf]))
        else:
            entries += [(weight, row, len(column) + atom) for atom, weight in leaf.items()]
    weights, rows, places = zip(*entries, strict=True)
    used, columns = np.unique(places, return_inverse=True)
    matrix = sp.csc_matrix((weights, (rows, columns)), (len(leaves), len(used)))
    return casadi.DM(matrix) @ inputs[used.tolist(), 0]


def _formula(term: Any, owner: Any) -> tuple[tuple[Step, ...], list[Any]]:
    """The steps that compute a term, and the variable or coefficient that each `LEAF` reads."""
    steps: list[Step] = []
    leaves: list[Any] = []
    result: dict[int, int | None] = {}  # Each node's step, or None if it holds no variable.

    def new_leaf(node: Any) -> int:
        steps.append(LEAF)
        leaves.append(node)
        return len(steps) - 1

    def step_of(node: Any) -> int:
        step = result[id(node)]
        if step is not None:
            return step
        is_condition = isinstance(node, expr.RelationalExpression)
        return new_leaf(expr.Expr_if(node, 1, 0) if is_condition else node)

    pending = [term]
    while pending:  # No recursion: an expression may be nested thousands of levels deep.
        node = pending[-1]
        is_operation = is_potentially_variable(node) and node.is_expression_type()
        arguments: Any = node.args if is_operation else ()
        missing = [argument for argument in arguments if id(argument) not in result]
        if missing:
            pending += missing
            continue
        pending.pop()
        if id(node) in result:
            continue
        if all(result[id(argument)] is None for argument in arguments):
            result[id(node)] = new_leaf(node) if _is_free_variable(node) else None
        else:
            name = _operation(node, owner, result[id(arguments[0])] is not None)
            reads = tuple(map(step_of, arguments))
            steps.append((name, reads))
            result[id(node)] = len(steps) - 1
    step_of(term)
    return tuple(steps), leaves


def _operation(node: Any, owner: Any, first_varies: bool) -> str:
    """Return the node's name in `_OPERATIONS`, or raise an error if it is not smooth."""
    if _is_named(node) or isinstance(node, expr.SumExpression):
        return "sum"
    is_choice = isinstance(node, expr.Expr_ifExpression)
    if isinstance(node, expr.ExternalFunctionExpression):
        fault = "calls an external function of the variables, whose derivatives are not known"
    elif isinstance(node, expr.RelationalExpression) or (is_choice and first_varies):
        fault = "has an Expr_if that depends on the variables, so it is not smooth"
    elif node.getname() not in _OPERATIONS:
        fault = f"takes {node.getname()} of the variables, which is not smooth"
    else:
        return str(node.getname())
    raise ModelError(
        f"{owner.ctype.__name__} {owner.name} {fault}. Write it with smooth functions, or with "
        "more variables and constraints, as t >= x and t >= -x stand for abs(x) in a cost."
    )


def _is_free_variable(node: Any) -> bool:
    return is_potentially_variable(node) and node.is_variable_type() and not node.fixed


def _is_named(node: Any) -> bool:
    return hasattr(node, "is_named_expression_type") and node.is_named_expression_type()
