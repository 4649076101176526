"""Multiply out a Pyomo expression, keeping its parameters symbolic.

Pyomo's own `generate_standard_repn` takes p·(x·y + x·x) for nonlinear when it must keep p.
"""

from collections import defaultdict
from collections.abc import Container
from typing import Any

from pyomo.core import expr
from pyomo.core.expr.numvalue import is_constant, is_potentially_variable, value

from sensitivity.threads import variables_in

Polynomial = dict[tuple[int, ...], list[Any]]
"""For each product of variables (by their `id`), the summands of its coefficient."""

Product = tuple[Any, Any, Any]
"""A weight without free variables, and two factors with them."""


class DegreeError(Exception):
    """The expression is no polynomial of the degree that is allowed."""


def polynomial(
    expression: Any,
    degree: int,
    variables: dict[int, Any],
    products: list[Product] | None = None,
    zeros: Container[int] = (),
) -> Polynomial:
    """Expand `expression`, and enter its free variables in `variables`.

    If there is a list of `products`, those of sums are moved to it and not multiplied out.
    A summand whose `id` is among the `zeros` is dropped, as Pyomo drops the number 0.
    """
    terms: Polynomial = defaultdict(list)
    pending = [(expression, 1)]
    while pending:
        node, factor = pending.pop()
        if not is_potentially_variable(node) or (node.is_variable_type() and node.fixed):
            leaf = node.args[0] if isinstance(node, expr.NegationExpression) else node
            if id(leaf) not in zeros:
                terms[()].append(factor * node)
        elif node.is_variable_type():
            variables[id(node)] = node
            terms[(id(node),)].append(factor)
        elif node.is_named_expression_type():
            pending.append((node.expr, factor))
        elif products is not None and _is_weighted_difference(factor, node):
            products.append((factor, node, 1))
        elif isinstance(node, expr.SumExpression):
            pending += [(term, factor) for term in reversed(node.args)]
        elif isinstance(node, expr.NegationExpression):
            pending.append((node.args[0], -factor))
        elif isinstance(node, expr.ProductExpression) and not is_potentially_variable(node.args[0]):
            pending.append((node.args[1], factor * node.args[0]))
        elif isinstance(node, expr.DivisionExpression) and _is_parametric(node.args[1]):
            pending.append((node.args[0], factor / node.args[1]))
        elif _is_parametric(node):
            terms[()].append(factor * node)
        elif isinstance(node, expr.ProductExpression) and _is_parametric(node.args[1]):
            pending.append((node.args[0], factor * node.args[1]))
        elif isinstance(node, expr.ProductExpression) and _is_parametric(node.args[0]):
            pending.append((node.args[1], factor * node.args[0]))
        elif isinstance(node, expr.Expr_ifExpression) and _is_parametric(node.args[0]):
            condition, then, otherwise = node.args
            pending.append((otherwise, factor * expr.Expr_if(condition, 0, 1)))
            pending.append((then, factor * expr.Expr_if(condition, 1, 0)))
        else:
            factors = _factors(node)
            left = polynomial(factors[0], degree, variables)
            right = polynomial(factors[1], degree, variables)
            is_of_sums = len(left) * len(right) > 1 and max(map(len, [*left, *right])) == 1
            if products is not None and is_of_sums:
                products.append((factor, *factors))
                continue
            right_sums = [(key, sum(parts)) for key, parts in right.items()]
            for first, parts in left.items():
                scaled = factor * sum(parts)
                for second, coefficient in right_sums:
                    if len(first + second) > degree:
                        raise DegreeError
                    terms[first + second].append(scaled * coefficient)
    return terms


def _factors(node: Any) -> tuple[Any, Any]:
    """Return the two factors of a product, a square or a first power; else raise DegreeError."""
    if isinstance(node, expr.ProductExpression):
        return node.args[0], node.args[1]
    if isinstance(node, expr.PowExpression) and is_constant(node.args[1]):
        base = node.args[0]
        power = value(node.args[1])
        if power == 1:
            return base, 1
        if power == 2:
            return base, base
    raise DegreeError


def _is_weighted_difference(factor: Any, node: Any) -> bool:
    """Recognise price · (x − target), whose price would magnify the round-off of each part."""
    is_unweighted = type(factor) in (int, float) and abs(factor) == 1
    if is_unweighted or not isinstance(node, expr.SumExpression):
        return False
    return node.polynomial_degree() == 1 and not all(map(is_potentially_variable, node.args))


def _is_parametric(node: Any) -> bool:
    return not variables_in(node, include_fixed=False)
