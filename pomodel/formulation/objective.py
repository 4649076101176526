"""Split a model's objective into the costs that results report."""

from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import SumExpression

from pomodel.errors import InputError
from sensitivity.core import active_objective

SCHEDULED_COSTS = ("energy_cost", "reserve_cost", "curtailment_cost")
NOT_PAID = ("shortfall_penalty", "regularization")
ADDED_COST = "added_cost"


def cost_terms(model: Any) -> dict[str, Any]:
    """The terms that add up to the objective, by name.

    Our own five are always there. A user's term keeps its name if it is an `Expression`, and
    otherwise goes under `added_cost`.
    """
    objective = active_objective(model)
    own = [model.component(name) for name in (*SCHEDULED_COSTS, *NOT_PAID)]
    summands = _summands(objective.expr, own)
    if objective.sense != pyo.minimize or not _has(summands, model.shortfall_penalty):
        raise InputError(
            "The objective must be a cost to minimise, with model.shortfall_penalty as one of its "
            "terms, since generated lines add to that. Use model.objective.expr += cost."
        )
    groups: dict[str, list[Any]] = {term.name: [] for term in own}
    for term in summands:
        groups.setdefault(term.name if _is_named(term) else ADDED_COST, []).append(term)
    return {name: pyo.quicksum(terms) for name, terms in groups.items()}


def _summands(expression: Any, own: list[Any]) -> list[Any]:
    """Open sums, and any named expression that is wrapped around our `own` terms."""
    if isinstance(expression, SumExpression):
        return [term for part in expression.args for term in _summands(part, own)]
    if _is_named(expression) and not _has(own, expression):
        inner = _summands(expression.expr, own)
        if any(_has(own, term) for term in inner):
            return inner
    return [expression]


def _is_named(term: Any) -> bool:
    return hasattr(term, "is_named_expression_type") and term.is_named_expression_type()


def _has(terms: list[Any], wanted: Any) -> bool:
    return any(term is wanted for term in terms)  # `in` would build a Pyomo equation.
