"""The KKT conditions of a model as text, in its own names."""

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException
from pyomo.core.expr.numvalue import is_constant

from sensitivity.compile.program import Program
from sensitivity.threads import variables_in


def conditions(program: Program, objective: Any) -> str:
    """Write out the KKT conditions of the Lagrangian f + Σ y · body, where f is minimised."""
    terms: dict[int, list[str]] = {id(variable): [] for variable in program.variables}
    cost = objective.expr if objective.is_minimizing() else -objective.expr
    for variable, derivative in _partial_derivatives(cost, objective.name):
        terms[id(variable)].append(derivative)
    limits = []
    for constraint in program.constraints:
        y = f"y[{constraint.name}]"
        for variable, derivative in _partial_derivatives(constraint.body, constraint.name):
            terms[id(variable)].append(_times(derivative, y))
        limits.append(_feasibility_line(constraint.body, constraint.lower, constraint.upper, y))
    for variable in program.variables:
        if variable.lower is not None or variable.upper is not None:
            y = f"y[{variable.name}.bounds]"
            terms[id(variable)].append(y)
            limits.append(_feasibility_line(variable, variable.lower, variable.upper, y))
    sums = [" + ".join(terms[id(v)]).replace("+ -", "- ") or "0" for v in program.variables]
    lines = ["Stationarity"]
    lines += [f"  {v.name}:  {text} = 0" for v, text in zip(program.variables, sums, strict=True)]
    if limits:
        lines += ["Feasibility and complementarity", *(f"  {limit}" for limit in limits)]
    return "\n".join(lines)


def _partial_derivatives(expression: Any, name: str) -> Iterator[tuple[Any, str]]:
    """Yield each variable of an expression with the text of its derivative, unless that is 0."""
    variables = variables_in(expression, include_fixed=False)
    try:
        derivatives = differentiate(expression, wrt_list=variables, mode=Modes.reverse_symbolic)
    except DifferentiationException:  # Pyomo has no rule for some functions, such as tanh.
        derivatives = [f"∂{name}/∂{variable.name}" for variable in variables]
    for variable, derivative in zip(variables, derivatives if variables else [], strict=True):
        text = _text(derivative)
        if text != "0":
            yield variable, text


def _times(derivative: str, y: str) -> str:
    if derivative in ("1", "-1"):
        return derivative.removesuffix("1") + y
    return f"({derivative})*{y}" if " " in derivative else f"{derivative}*{y}"


def _feasibility_line(body: Any, lower: Any, upper: Any, y: str) -> str:
    low = _text(lower)
    high = _text(upper)
    if low == high:
        return f"{body} = {high},  {y} has either sign"
    if lower is None:
        return f"{body} <= {high},  {y} >= 0,  and one of the two is tight"
    if upper is None:
        return f"{body} >= {low},  {y} <= 0,  and one of the two is tight"
    return f"{low} <= {body} <= {high},  {y} < 0 only at the lower end, > 0 only at the upper"


def _text(value: Any) -> str:
    is_number = not isinstance(value, str | None) and is_constant(value)
    return f"{pyo.value(value):zg}" if is_number else str(value)
