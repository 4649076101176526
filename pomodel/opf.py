"""The robust OPF of one system, ready to be solved for any context and set."""

import copy
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pomodel import checks
from pomodel.dispatch import Dispatch, shortfall_sentence
from pomodel.errors import InputError, unknown, warn
from pomodel.formulation.compose import Formulation
from pomodel.formulation.horizon import InitialState
from pomodel.formulation.part import GRID_PARAMS
from pomodel.horizon_dispatch import HorizonDispatch, solved_horizon
from pomodel.network.differences import check_needs_no_snapshot, check_steady_demand
from pomodel.network.layout import Layout
from pomodel.network.period_batch import Periods, with_step
from pomodel.network.resources import Context, Period
from pomodel.network.system import System, context_at, layout_of, needs_a_horizon, plans_horizons
from pomodel.plan import plan
from pomodel.planning.compiled import CompiledOPF
from pomodel.planning.linked import SolvedHorizon
from pomodel.planning.solved import Solved
from pomodel.planning.standalone import standalone_model
from pomodel.set_batch import Sets
from pomodel.sets import Box, UncertaintySet, check_fits
from sensitivity import Solver
from sensitivity.core import as_solver, nonlinear_solver, report_fallback

REGULARIZATION = 1e-5
"""The default π in $/MW²h."""


class RobustOPF:
    """The robust optimal power flow of one system, to be solved for any context and set.

    The next solve notices any edit of its `model`, and results, losses and gradients include it:

    - A Param, such as `model.energy_price["G1"] = 15`. One of the context or the set, such as
      `model.demand_mw["2"]`, is used by `solve()`. An argument that contradicts it is refused.
    - A constraint, anywhere. `explain().binding` lists it when it binds.
    - A cost: `model.objective.expr += term`. `Dispatch.costs` lists an `Expression` by its name.
    - A device: `model.net_injection[bus] += mw`. With `model.net_response[bus, resource] -= share`
      it also covers part of an error. The balance and all flows follow from those two, so a device
      that is added to `balance` or to a line's `base_flow` instead is refused.

    The network's tables are read only once. After an edit of those, the OPF refuses to solve.

    If the system has `ac`, this is the robust AC OPF, and a solve finds a local optimum of it.

    Args:
        system: The network with its resources and prices.
        set_type: The class of the sets that it takes, such as `Box` or `Budget`.
        regularization: The weight π, in $/MW²h, of a small quadratic term that breaks ties between
            generators. With 0, the dispatch may not be unique.
        solver: A solver's name, or a `Solver` with options.
        lines: The names of the lines, or "all", that are part of `model` from the start, so that
            your constraints can refer to them. Every other line joins a solve only if it would be
            overloaded.
        recourse: "affine" plans for generators that follow the errors by fixed shares. "redispatch"
            plans for an operator who will redispatch: curtailed wind serves as reserve, and reserve
            that costs nothing is held in full.
        plan_on_dc: For a system with `ac`: whether to plan on DC all the same, and meet AC physics
            only in real time.

    Attributes:
        model: The Pyomo model.
        system: The system that it was built for.
        set_type: The class of set that it was built for.
        solver: The `Solver` that each solve tries first.

    Examples:
        ```python
        opf = RobustOPF(system)
        opf.model.cap = pyo.Constraint(expr=opf.model.dispatch["G3"] <= 300)
        dispatch = opf.solve(system.context(900), Box([0, 0], [20, 30]))
        print(dispatch.generators)
        ```
    """

    def __init__(
        self,
        system: System,
        *,
        set_type: type[UncertaintySet] = Box,
        regularization: float = REGULARIZATION,
        solver: str | Solver = "auto",
        lines: Iterable[str] | str = (),
        recourse: str = "affine",
        plan_on_dc: bool = False,
    ) -> None:
        checks.instance(system, System, "system", "RobustOPF(System(network, resources))")
        if not (isinstance(set_type, type) and hasattr(set_type, "reach_expressions")):
            raise InputError(f"set_type must be a class such as Budget, not {set_type!r}.")
        self.system = system
        self.set_type = set_type
        self.solver = as_solver(solver)
        if system.ac:
            nonlinear_solver(self.solver, "AC")
        self._regularization = checks.number(regularization, "regularization", 0, 1e3)
        layout = layout_of(system)
        if needs_a_horizon(system):
            warn(str(layout.intertemporal.left_out()))
        self._built_for = system, set_type, layout.reserve_prices.copy()
        zero = set_type.zero(len(system.resources))
        self._formulation = Formulation(layout, zero, recourse, plan_on_dc)
        self.model = self._formulation.period_model(self._regularization, _limits(layout, lines))
        self._compiled: CompiledOPF | None = None
        self._is_sealed = False

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_compiled": None}  # Compiled data refer to components by identity.

    @property
    def regularization(self) -> float:
        """The weight π that the model was built with, in $/MW²h."""
        return self._regularization

    @property
    def recourse(self) -> str:
        """The recourse that the model plans for: "affine" or "redispatch"."""
        return self._formulation.recourse

    def solve(
        self, context: Context | None = None, uncertainty: UncertaintySet | None = None
    ) -> Dispatch:
        """The cheapest dispatch that is safe for every error in the set.

        Any part of the set may be left uncovered at the price `Prices.shortfall`. A `DataWarning`
        then says where.

        Args:
            context: The demand and the forecasts, from `System.context`. By default they are those
                in the model's Params, which are nominal unless you edit them.
            uncertainty: A set of the class `set_type`. By default it is the one in the model's
                Params, which holds only 0 unless you edit them.

        Raises:
            InfeasibleError: No dispatch exists. The message names the cause.
            SolverError: No method gave a dispatch that passes the KKT check.
        """
        compiled = compile_opf(self)
        if context is None:
            context = _stated_context(compiled)
        if uncertainty is None:
            fields = compiled.set_fields(compiled.stated[None])
            uncertainty = self.set_type(**{name: values[0] for name, values in fields.items()})
        (context,) = _checked_contexts(self.system, [context], None)
        solved = self._solve([context], [uncertainty], None)
        dispatch = Dispatch(self.system, context, uncertainty, solved.plan_of(0))
        _report(solved, [dispatch])
        return dispatch

    def solve_horizon(
        self,
        contexts: Sequence[Context],
        sets: Sequence[UncertaintySet] | None = None,
        *,
        hours: float | None = None,
        before: HorizonDispatch | None = None,
    ) -> HorizonDispatch:
        """The cheapest plan for consecutive periods, with their ramps, storage and commitment.

        The system needs a `horizon` above 1, but any number of periods may be given here. Whatever
        you add to `model` holds in each of them.

        The commitment is rounded from the relaxation, however long that takes. If it is not within
        `mip_gap`, a MILP solver searches on for `mip_seconds`: HiGHS, or yours if it takes
        integers. A plan that has `timed_out` depends on the speed of the machine.

        Args:
            contexts: Each period's context, from `System.context` or `History.context`.
            sets: Each period's set; by default, the one that holds only 0.
            hours: The length of a period. By default it is the step of the contexts' times, or
                else that of the network's snapshots, or else an hour. A period that covers several
                snapshots is refused if they differ.
            before: The plan of the periods just before, to go on from. By default the plan begins
                as the network says.

        Raises:
            InfeasibleError: No plan exists. The message names the periods and the limits.
            SolverError: No plan was found that passes the KKT check.
            TimeLimitError: `mip_seconds` ran out before any plan was found.
        """
        sets = _sets_for(self.system, contexts, sets, self._formulation.template)
        if not plans_horizons(self.system):
            raise InputError(_NEEDS_A_HORIZON)
        contexts = _checked_contexts(self.system, contexts, hours)
        state = None
        if before is not None:
            checks.instance(before, HorizonDispatch, "before", "before=opf.solve_horizon(today)")
            if before.periods[0].system is not self.system:
                raise InputError("The plan before must be one of this same system.")
            state = solved_horizon(before).final_state
        solved = self._solve(contexts, sets, state)
        assert isinstance(solved, SolvedHorizon)
        found = HorizonDispatch(self.system, contexts, sets, solved)
        _report(solved, found.periods)
        return found

    def _solve(
        self,
        contexts: Sequence[Context],
        sets: Sequence[UncertaintySet],
        state: InitialState | None,
    ) -> Solved:
        """Plan one period or one horizon, and raise if it has no plan."""
        for uncertainty in sets:
            if not hasattr(uncertainty, "reach_expressions") or isinstance(uncertainty, type):
                call = "opf.solve(context, policy.set_for(system, context))"
                checks.instance(uncertainty, self.set_type, "uncertainty", call)
        batch = Sets.of(sets, self.set_type, self.system.resource_names)
        (solved,) = plan(compile_opf(self), self.solver, Periods.of(contexts), batch, state=state)
        if solved.failures:
            raise solved.failures[0]
        return solved


def _report(solved: Solved, dispatches: Sequence[Dispatch]) -> None:
    """Give the warnings of a solve."""
    for t, dispatch in enumerate(dispatches):
        if len(dispatch.shortfall_mw):
            warn(solved.when(t, shortfall_sentence(dispatch).removesuffix(".")) + ".", depth=4)
            break
    if solved.search.get("timed_out"):
        warn(solved.search_sentence, depth=4)
    report_fallback(dispatches[0].solver, dispatches[0].fallbacks, depth=4)


def _stated_context(compiled: CompiledOPF) -> Context:
    """Return the context that stands in the model's Params."""
    demand = compiled.stated[compiled.positions["demand_mw"]]
    check_needs_no_snapshot(compiled.layout, {})
    check_steady_demand(compiled.layout, np.ones(len(demand), dtype=bool))
    return Context(demand, compiled.stated[compiled.positions["forecast_mw"]])


def formulation_of(opf: RobustOPF) -> Formulation:
    return opf._formulation


def compile_opf(opf: RobustOPF) -> CompiledOPF:
    """Return the compiled model. It is made anew only if the model's structure has changed."""
    if opf._is_sealed and opf._compiled is not None:
        return opf._compiled
    check_unedited(opf)
    if opf._compiled is not None and opf._compiled.compiled.is_current():
        opf._compiled.refresh()
    else:
        opf._compiled = CompiledOPF(opf.model, opf._formulation, GRID_PARAMS)
    return opf._compiled


def plans_on_dc(opf: RobustOPF) -> bool:
    return not opf._formulation.power_flow.is_nonlinear


def sealed(opf: RobustOPF) -> RobustOPF:
    """Mark an OPF that no user can reach. That spares every search of its model for edits."""
    opf._is_sealed = True
    return opf


def version_of(opf: RobustOPF) -> tuple[Any, ...]:
    """Return something that stays equal for as long as the OPF is not edited."""
    if opf._is_sealed:
        return ()
    compiled = compile_opf(opf)
    return compiled, compiled.stated.tobytes(), opf.solver


def check_unedited(opf: RobustOPF) -> None:
    """Refuse an OPF whose model no longer states the system that it was built from."""
    system, set_type, offers = opf._built_for
    layout = opf._formulation.layout
    edited = layout.edit_in(system.network)
    if not layout.reserve_prices.equals(offers):
        edited = "system.reserve_prices"
    if opf.system is not system:
        edited = "opf.system"
    if opf.set_type is not set_type:
        edited = "opf.set_type"
    if edited:
        raise InputError(
            f"{edited} has changed since this OPF was built, and its model still has the old "
            "values. Build a new OPF, or set a Param such as opf.model.energy_price instead."
        )


def build_model(
    system: System,
    context: Context | Sequence[Context] | None = None,
    uncertainty: UncertaintySet | Sequence[UncertaintySet] | None = None,
    *,
    regularization: float = 0.0,
    recourse: str = "affine",
) -> pyo.ConcreteModel:
    """A stand-alone Pyomo model of one period, with every line and outage, for any Pyomo solver.

    For a system with a horizon, commitment or generator outages, it is a MILP with a block
    `period[t]` for each period, and its objective is in $. For one with `ac`, it is nonlinear.
    More than 20,000 pairs of a line and an outage are refused.

    Args:
        system: The network with its resources and prices.
        context: The demand and the forecasts; by default, the nominal ones. Or a list of contexts,
            for a horizon.
        uncertainty: A set of any kind, or a list of them; by default, the box that holds only 0.
        regularization: The weight π in $/MW²h, as in `RobustOPF`. By default there is none.
        recourse: The recourse to plan for, "affine" or "redispatch", as in `RobustOPF`.

    Examples:
        ```python
        model = build_model(system, system.context(900), Box([0, 0], [20, 30]))
        model.cover_up.pprint()
        print(Problem(model).solve().objective)
        ```
    """
    checks.instance(system, System, "system", "build_model(System(network, resources))")
    weight = checks.number(regularization, "regularization", 0, 1e3)
    contexts: Any = system.context() if context is None else context
    sets: Any = uncertainty
    if not isinstance(contexts, Sequence):
        contexts = [contexts]
        sets = None if sets is None else [sets]
    sets = _sets_for(system, contexts, sets, Box.zero(len(system.resources)))
    periods = Periods.of(_checked_contexts(system, contexts, None))
    for each in sets:
        check_fits(each, type(each), system.resource_names)
    return standalone_model(layout_of(system), periods, sets, weight, recourse)


_NEEDS_A_HORIZON = "To plan periods together, give the system a horizon: System(..., horizon=24)."


def _sets_for(
    system: System, contexts: Any, sets: Any, zero: UncertaintySet
) -> list[UncertaintySet]:
    """Return a set for each period of one horizon, by default `zero`."""
    call = "opf.solve_horizon([system.context(900), system.context(950)], [box, box])"
    checks.instance(contexts, Sequence, "contexts", call)
    checks.instance(sets, (Sequence, type(None)), "sets", call)
    sets = [zero] * len(contexts) if sets is None else list(sets)
    if not contexts or len(sets) != len(contexts):
        raise InputError(f"There are {len(contexts)} contexts, and {len(sets)} sets for them.")
    if system.horizon_length == 1 and len(contexts) > 1:
        raise InputError(_NEEDS_A_HORIZON)
    return sets


def checked_context(system: System, context: Context) -> Context:
    """Return a copy of a user's context, once its numbers are found to suit the system."""
    if not isinstance(context, Context):
        raise InputError(
            f"Expected a Context from System.context(), not {type(context).__name__}. For a table "
            "of periods, call policy.dispatch(system, table)."
        )
    checked = copy.copy(context)  # It keeps any further fields.
    plain = context_at(system, context.demand_mw, context.forecast_mw)
    checks.set_frozen(checked, demand_mw=plain.demand_mw, forecast_mw=plain.forecast_mw)
    return checked


def _checked_contexts(
    system: System, contexts: Sequence[Context], hours: float | None
) -> list[Context]:
    """Check the contexts of one horizon, and give each its place in that."""
    contexts = [checked_context(system, context) for context in contexts]
    if not plans_horizons(system):
        return contexts
    times = [each.others.get("time") if isinstance(each, Period) else None for each in contexts]
    if hours is not None:
        hours = checks.number(hours, "hours", 1e-6)
    elif None not in times and len(times) > 1:
        hours = _even_step_hours(times)
    placed = []
    for t, (context, time) in enumerate(zip(contexts, times, strict=True)):
        step: dict[str, Any] = {"begins": t == 0}
        if context.step is None or hours is not None or time is not None:
            step |= {"hours": hours, "label": None if time is None else str(time)}
        placed.append(with_step(context, **step))
    return placed


def _even_step_hours(times: Sequence[Any]) -> float:
    """Return the hours from each time to the next, which must all be the same."""
    steps = [pd.Timestamp(later) - pd.Timestamp(earlier) for earlier, later in pairwise(times)]
    for k, step in enumerate(steps):
        if step != steps[0] or step <= pd.Timedelta(0):
            raise InputError(
                "The periods of a horizon must follow each other in even steps, but "
                f"{times[k + 1]} comes after {times[k]}. Solve the parts one by one, or give hours."
            )
    return float(steps[0].total_seconds() / 3600)


def _limits(layout: Layout, lines: Iterable[str] | str) -> list[int]:
    """Return the numbers of the limits of the `lines` that a user names."""
    if isinstance(lines, str):
        lines = layout.rated_names if lines == "all" else [lines]
    names = list(dict.fromkeys(lines))
    rated = {name: k for k, name in enumerate(layout.rated_names)}
    for name in names:
        if name not in rated:
            raise unknown("rated line", name, layout.rated_names)
    return [rated[name] for name in names]
