"""Multiply out a Pyomo expression, keeping its parameters symbolic.

Pyomo's own `generate_standard_repn` takes p·(x·y + x·x) for nonlinear when it must keep p.
"""

from collections import defaultdict
from typing import Any

from pyomo.core import expr
from pyomo.core.expr.numvalue import is_constant, is_potentially_variable, value

Polynomial = dict[tuple[int, ...], list[Any]]
"""For each product of variables (by their `id`), the summands of its coefficient."""


class DegreeError(Exception):
    """The expression is no polynomial of the degree that is allowed."""


def polynomial(expression: Any, degree: int, variables: dict[int, Any]) -> Polynomial:
    """Expand `expression`, and enter its free variables in `variables`."""
    terms: Polynomial = defaultdict(list)
    pending = [(expression, 1)]
    while pending:
        node, factor = pending.pop()
        if not is_potentially_variable(node) or (node.is_variable_type() and node.fixed):
            terms[()].append(factor * node)
        elif node.is_variable_type():
            variables[id(node)] = node
            terms[(id(node),)].append(factor)
        elif node.is_named_expression_type():
            pending.append((node.expr, factor))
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
        else:
            left, right = (polynomial(side, degree, variables) for side in _factors(node))
            right_sums = [(key, sum(parts)) for key, parts in right.items()]
            for first, parts in left.items():
                scaled = factor * sum(parts)
                for second, coefficient in right_sums:
                    if len(first + second) > degree:
                        raise DegreeError
                    terms[first + second].append(scaled * coefficient)
    return terms


def _factors(node: Any) -> tuple[Any, Any]:
    if isinstance(node, expr.ProductExpression):
        return node.args[0], node.args[1]
    if isinstance(node, expr.PowExpression) and is_constant(node.args[1]):
        base, power = node.args[0], value(node.args[1])
        if power in (1, 2):
            return base, base if power == 2 else 1
    raise DegreeError


def _is_parametric(node: Any) -> bool:
    return next(iter(expr.identify_variables(node, include_fixed=False)), None) is None
