"""Ask a solver for a point near a local optimum. Nothing here is trusted yet."""

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import replace_expressions

from sensitivity.errors import InfeasibleError, ModelError, UnboundedError, listing
from sensitivity.nonlinear.program import NonlinearProgram
from sensitivity.qp import QP
from sensitivity.solve.solvers import Solver, factory
from sensitivity.solve.solvers.duals import recover
from sensitivity.solve.solvers.ipopt import Ipopt
from sensitivity.solve.solvers.method import NoAnswer
from sensitivity.sparse import Array, largest

FAR = 1e12
"""If IPOPT fails with a variable beyond this, and at a lower cost, the model seems unbounded."""

PUSH = 0.01
"""A start is moved this far inside its bounds, as IPOPT would move it."""


class Point(NamedTuple):
    """A solver's unchecked answer. `status` is its own word for how it ended."""

    x: Array
    y: Array
    status: str = ""


class Instance(NamedTuple):
    """A program at one θ. `bounds` is a QP with nothing but those."""

    program: NonlinearProgram
    theta: Array
    atoms: Array
    bounds: QP

    @classmethod
    def of(cls, program: NonlinearProgram, theta: Array) -> "Instance":
        frame = program.frame
        atoms = frame.parameters.atoms(theta)
        frame.parameters.require_finite(atoms, program.used_atoms)
        bounds = frame.at(atoms)
        lower = bounds.lower
        upper = bounds.upper
        crossed = np.flatnonzero(lower - upper > 1e-12 * np.maximum(np.abs(lower), 1))
        if len(crossed):
            names = [frame.constraint_names[k] for k in crossed]
            raise InfeasibleError(f"The lower bound exceeds the upper in {listing(names)}.", names)
        bounds.lower = np.minimum(lower, upper)
        return cls(program, theta, atoms, bounds)

    def run(self, ipopt: Ipopt, x: Array, y: Array) -> Point:
        return Point(*ipopt.solve(self.bounds, x, y, self.atoms))

    def undefined(self, x: Array) -> list[str]:
        """The constraints, and the objective, that lack a value or a derivative at x."""
        values, jacobian = self.program.values(x, self.atoms)
        rows = np.union1d(
            np.flatnonzero(~np.isfinite(values)), jacobian.row[~np.isfinite(jacobian.value)]
        )
        return [self.program.row_names[k] for k in rows]


def usable_start(instance: Instance, start: Array) -> Array:
    """Move a start inside its bounds, and check that the model has derivatives there."""
    lower = instance.bounds.lower[instance.bounds.m :]
    upper = instance.bounds.upper[instance.bounds.m :]
    start = np.clip(start, lower, upper)
    margin = PUSH * np.minimum(np.maximum(np.abs(start), 1), upper - lower)
    start = np.clip(start, lower + margin, upper - margin)
    names = instance.undefined(start)
    if names:
        raise ModelError(
            f"The start lies outside the domain of {listing(names)}: there is no value or no "
            "derivative, as for log(x) or sqrt(x) at 0. Give the variables bounds, or other "
            "initial values. A variable without one starts at 0."
        )
    return start


def by_ipopt(ipopt: Ipopt, instance: Instance, start: Array) -> Point:
    """Run IPOPT, and raise an error if the model seems infeasible or unbounded."""
    frame = instance.program.frame
    bounds = instance.bounds
    x, y, status = instance.run(ipopt, start, np.zeros(frame.m + frame.n))
    if status.startswith("Solve"):
        return Point(x, y, status)
    at_start, _ = instance.program.values(start, instance.atoms)
    at_end, _ = instance.program.values(x, instance.atoms)
    if status == "Infeasible_Problem_Detected":
        g = at_end[:-1]
        excess = np.maximum(bounds.lower[: frame.m] - g, g - bounds.upper[: frame.m])
        names = [frame.constraint_names[k] for k in np.flatnonzero(excess > 1e-6 * excess.max())]
        raise InfeasibleError(
            f"No point near where IPOPT ended satisfies {listing(names)} together with the other "
            "constraints. In a nonlinear model, another start may still lead to one.",
            names,
        )
    if largest(x) > FAR and at_end[-1] < at_start[-1]:
        along = listing(frame.variable_names[k] for k in np.flatnonzero(np.abs(x) > FAR))
        raise UnboundedError(f"{frame.objective_name} seems to improve without end along {along}.")
    return Point(x, y, status)


def by_pyomo(solver: Solver, instance: Instance, start: Array) -> Point:
    """Run a solver of Pyomo's on a copy of the model, and recover the multipliers from its x."""
    model = _copy_model(instance, start)
    status = factory.solve(solver.name, solver.options, model)
    x = np.array([variable.value for variable in model.x.values()], dtype=float)
    if status.startswith(("infeasible", "unbounded")) or instance.undefined(x):
        raise NoAnswer(status)
    bounds = instance.bounds
    local = instance.program.local(x, np.zeros(bounds.m), instance.atoms, bounds)
    return Point(x, recover(local.qp, x), status)


def _copy_model(instance: Instance, start: Array) -> pyo.ConcreteModel:
    """Write the instance as a new Pyomo model, with numbers for its parameters."""
    program = instance.program
    frame = program.frame
    limits = factory.pyomo_bounds(instance.bounds)
    model = pyo.ConcreteModel()
    model.x = pyo.Var(
        range(frame.n),
        bounds=dict(enumerate(limits[frame.m :])),
        initialize=dict(enumerate(start.tolist())),
    )
    stand_ins: dict[int, Any] = dict(
        zip(map(id, frame.parameters.components), instance.theta.tolist(), strict=True)
    )
    stand_ins |= {id(variable): model.x[k] for k, variable in enumerate(frame.variables)}
    model.row = pyo.ConstraintList()
    for constraint, (lower, upper) in zip(frame.constraints, limits, strict=False):
        body = replace_expressions(constraint.body, stand_ins)
        if pyo.is_potentially_variable(body) and (lower, upper) != (None, None):
            model.row.add(body == lower if lower == upper else (lower, body, upper))
    cost = program.sign * replace_expressions(program.objective.expr, stand_ins)
    squares = pyo.quicksum(variable**2 for variable in model.x.values())
    model.cost = pyo.Objective(expr=cost + program.regularization * squares)
    return model
