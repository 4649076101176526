"""Find a Pyomo model's objective and parameters, without changing it."""

from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component_namer import index_repr

from sensitivity.errors import ModelError
from sensitivity.threads import parameters_in, variables_in

_SUPPORTED_TYPES = (
    pyo.Block,
    pyo.Constraint,
    pyo.Objective,
    pyo.Var,
    pyo.Param,
    pyo.Expression,
    pyo.Set,
    pyo.RangeSet,
    pyo.SetOf,
    pyo.Suffix,
    pyo.BuildAction,
    pyo.BuildCheck,
    pyo.ExternalFunction,
)


def active_objective(model: Any) -> Any:
    """Return a model's one active objective. Raise if the kind of model is not supported."""
    if type(model).__module__.startswith("pyomo.core.kernel") or hasattr(model, "children"):
        raise ModelError("A pyomo.kernel model is not supported. Write it with pyomo.environ.")
    if isinstance(model, pyo.Block) and model.is_indexed():
        raise ModelError(f"{model.name} is an indexed block. Give one member, or the whole model.")
    if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
        raise ModelError(
            "Expected a concrete Pyomo model. For an abstract one, call create_instance() first."
        )
    for component in model.component_objects(active=True):
        if component.ctype not in _SUPPORTED_TYPES and hasattr(component, "deactivate"):
            raise ModelError(
                f"{component.name} is a {component.ctype.__name__}, which is not supported."
            )
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        found = ", ".join(objective.name for objective in objectives) or "none"
        raise ModelError(f"The model needs exactly one active objective; it has {found}.")
    return objectives[0]


def declared_parameters(model: Any) -> list[Any]:
    """Return the entries of the mutable Params, and then the fixed variables."""
    params = [param for param in model.component_objects(pyo.Param) if _is_mutable(param)]
    found = [member for param in params for member in members(param)]
    found += [variable for variable in model.component_data_objects(pyo.Var) if variable.fixed]
    return list({id(component): component for component in found}.values())


def borrowed_parameters(model: Any) -> list[Any]:
    """Return the parameters that a block uses, but that are declared outside it."""
    seen = {id(component) for component in declared_parameters(model)}
    borrowed = []
    components = model.component_data_objects((pyo.Objective, pyo.Constraint), active=True)
    pending = [component.expr for component in components]
    for expression in pending:  # The list grows by the bounds of each variable that is met.
        for leaf in leaves(expression):
            if id(leaf) in seen:
                continue
            seen.add(id(leaf))
            if leaf.is_fixed():
                borrowed.append(leaf)
            else:
                pending += [bound for bound in (leaf.lower, leaf.upper) if bound is not None]
    return borrowed


def members(param: Any) -> list[Any]:
    """Return the entries of a mutable Param, in the order that they have in θ.

    Pyomo creates an entry that is asked for, so one that only has the default gets a stand-in.
    """
    if param.is_reference():
        return list(param.values())
    if not param.is_indexed():
        return [param]
    stored = dict(param.sparse_items())
    keys = param.keys() if param.index_set().isfinite() else stored
    return [stored[key] if key in stored else _Default(param, key) for key in keys]


class _Default(NamedTuple):
    """An entry that was never set or read, so that no expression depends on it."""

    param: Any
    key: Any

    @property
    def name(self) -> str:
        return self.param.name + index_repr(self.key)

    def index(self) -> Any:  # type: ignore[override]
        return self.key

    def parent_component(self) -> Any:
        return self.param

    def __call__(self, exception: bool) -> Any:
        return self.param.default()


def _is_mutable(param: Any) -> bool:
    return param.is_reference() or param.mutable


def leaves(expression: Any) -> list[Any]:
    """Return the mutable Params and the variables of an expression."""
    return parameters_in(expression) + variables_in(expression)
