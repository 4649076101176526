"""The robust OPF of one system, ready to be solved for any context and set."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel import checks
from pomodel.ac.model import declare_ac_data, put_on_ac
from pomodel.ac.solver import ac_solver
from pomodel.dispatch import Dispatch, shortfall_sentence
from pomodel.engine.compiled import CompiledOPF
from pomodel.engine.screening import Screen, solve_screened
from pomodel.errors import InputError, unknown, warn
from pomodel.horizon.commitment import committed
from pomodel.horizon.explanation import when
from pomodel.horizon.result import HorizonDispatch, search_sentence, solved_horizon
from pomodel.horizon.rounds import Rounds
from pomodel.horizon.standalone import horizon_model
from pomodel.horizon.steps import placed
from pomodel.model import GRID_PARAMS, load_point, robust_opf_model
from pomodel.network.differences import check_needs_no_snapshot, check_steady_demand
from pomodel.network.layout import Layout
from pomodel.network.resources import Context, lines_out
from pomodel.network.system import System, context_at, is_tied, layout_of, needs_a_horizon
from pomodel.sets import Box, UncertaintySet, check_fits
from sensitivity.solve.checked import report_fallback
from sensitivity.solve.solvers import Solver, as_solver

REGULARIZATION = 1e-5
"""The default π in $/MW²h."""

MOST_PAIRS = 20_000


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
            your constraints can refer to them. Every other line is screened: it joins a solve only
            if it would be overloaded.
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
        self.system, self.set_type = system, set_type
        self.solver = as_solver(solver)
        self._is_ac = system.ac and not plan_on_dc
        if system.ac:
            ac_solver(self.solver)
        self._regularization = checks.number(regularization, "regularization", 0, 1e3)
        self._recourse = recourse
        self._layout = layout = layout_of(system)
        if needs_a_horizon(system):
            warn(str(layout.ties.left_out()))
        self._built_for = system, set_type, layout.reserve_prices.copy()
        self._zero = set_type.zero(len(system.resources))
        monitored = _monitored(layout, lines)
        if self._is_ac and monitored:
            raise InputError("On AC, leave out `lines`: model.active_flow always has every line.")
        self.model = robust_opf_model(layout, self._zero, self._regularization, monitored, recourse)
        if system.ac:
            declare_ac_data(self.model, layout)
        if self._is_ac:
            put_on_ac(self.model, layout, self._zero)
        self._compiled: CompiledOPF | None = None
        self._is_sealed = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": None}  # Compiled data refer to components by identity.

    @property
    def regularization(self) -> float:
        """The weight π that the model was built with, in $/MW²h."""
        return self._regularization

    @property
    def recourse(self) -> str:
        """The recourse that the model plans for: "affine" or "redispatch"."""
        return self._recourse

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
            context = compiled.context(compiled.stated())
            check_needs_no_snapshot(self._layout, {})
            check_steady_demand(self._layout, np.ones(len(context.demand_mw), dtype=bool))
        if uncertainty is None:
            stated = compiled.set_fields(compiled.stated())
            uncertainty = self.set_type(**{name: field[()] for name, field in stated.items()})
        if self._layout.ties.are_used:
            return self.solve_horizon([context], [uncertainty]).periods[0]
        context = checked_context(self.system, context)
        _check_set(self, uncertainty)
        dispatch = solve_point(self, compiled, context, uncertainty, Screen())
        if len(dispatch.shortfall_mw):
            warn(shortfall_sentence(dispatch))
        report_fallback(dispatch.solver, dispatch.fallbacks)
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
        contexts, sets = checked_periods(self.system, contexts, sets, self._zero, hours)
        for uncertainty in sets:
            _check_set(self, uncertainty)
        if before is not None:
            checks.instance(before, HorizonDispatch, "before", "before=opf.solve_horizon(today)")
            if before.periods[0].system is not self.system:
                raise InputError("The plan before must be one of this same system.")
        past = None if before is None else solved_horizon(before).past()
        solved = committed(Rounds(compile_opf(self), self.solver, contexts, sets, past))
        plan = HorizonDispatch(self.system, contexts, sets, solved)
        for t, dispatch in enumerate(plan.periods):
            if len(dispatch.shortfall_mw):
                warn(when(solved, t, shortfall_sentence(dispatch).removesuffix(".")) + ".")
                break
        if plan.timed_out:
            warn(search_sentence(solved))
        report_fallback(plan.periods[0].solver, plan.periods[0].fallbacks)
        return plan


def _check_set(opf: RobustOPF, uncertainty: UncertaintySet) -> None:
    if not hasattr(uncertainty, "reach_expressions") or isinstance(uncertainty, type):
        call = "opf.solve(context, policy.set_for(system, context))"
        checks.instance(uncertainty, opf.set_type, "uncertainty", call)


def compile_opf(opf: RobustOPF) -> CompiledOPF:
    """The compiled model, made anew only if the model's structure has changed."""
    if opf._is_sealed and opf._compiled is not None:
        return opf._compiled
    check_unedited(opf)
    if opf._compiled is not None and opf._compiled.is_current():
        opf._compiled.refresh()
    elif opf._is_ac:
        from pomodel.ac.compiled import CompiledAC  # It needs casadi.

        opf._compiled = CompiledAC(opf.model, opf._layout, opf._zero, GRID_PARAMS)
    else:
        opf._compiled = CompiledOPF(opf.model, opf._layout, opf._zero, GRID_PARAMS)
    return opf._compiled


def plans_on_dc(opf: RobustOPF) -> bool:
    return not opf._is_ac


def sealed(opf: RobustOPF) -> RobustOPF:
    """Mark an OPF that no user can reach. That spares every search of its model for edits."""
    opf._is_sealed = True
    return opf


def version_of(opf: RobustOPF) -> tuple[Any, ...]:
    """Something that stays equal for as long as the OPF is not edited."""
    if opf._is_sealed:
        return ()
    compiled = compile_opf(opf)
    return compiled, compiled.stated().tobytes(), opf.solver


def check_unedited(opf: RobustOPF) -> None:
    """Refuse an OPF whose model no longer states the system that it was built from."""
    system, set_type, offers = opf._built_for
    edited = opf._layout.edit_in(system.network)
    if not opf._layout.reserve_prices.equals(offers):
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


def solve_point(
    opf: RobustOPF,
    compiled: CompiledOPF,
    context: Context,
    uncertainty: UncertaintySet,
    start: Screen,
) -> Dispatch:
    """The dispatch for a checked context."""
    compiled, theta = compiled.for_set(context, uncertainty)
    if opf._is_ac:
        from pomodel.ac.compiled import CompiledAC, solve_ac  # These need casadi.
        from pomodel.ac.dispatch import ACDispatch

        assert isinstance(compiled, CompiledAC)
        on_ac = solve_ac(compiled, ac_solver(opf.solver), theta)
        return ACDispatch(opf.system, context, uncertainty, on_ac)
    solved = solve_screened(compiled, opf.solver, theta, start)
    return Dispatch(opf.system, context, uncertainty, solved)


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
    context = system.context() if context is None else context
    zero = Box.zero(len(system.resources))
    weight = checks.number(regularization, "regularization", 0, 1e3)
    if not isinstance(context, Sequence):
        context, uncertainty = [context], None if uncertainty is None else [uncertainty]  # type: ignore[list-item]
    contexts, sets = checked_periods(system, context, uncertainty, zero, None, is_tied(system))
    pairs = zip(contexts, sets, strict=True)
    periods = [_whole_period(system, *pair, weight, recourse) for pair in pairs]
    return horizon_model(layout_of(system), contexts, periods) if is_tied(system) else periods[0]


def _whole_period(
    system: System, context: Context, uncertainty: UncertaintySet, weight: float, recourse: str
) -> pyo.ConcreteModel:
    check_fits(uncertainty, type(uncertainty), system.resource_names)
    layout = layout_of(system).without(lines_out(context))
    pairs = layout.limits.count - len(layout.rated)
    if pairs > MOST_PAIRS:
        raise InputError(
            f"A stand-alone model would need {pairs:,} pairs of a line and an outage, and takes at "
            f"most {MOST_PAIRS:,}. Name fewer contingencies, or use RobustOPF, which screens them."
        )
    every = [] if system.ac else layout.limits.every()
    may_change = context.grid is not None
    model = robust_opf_model(layout, uncertainty, weight, every, recourse, may_change)
    if system.ac:
        declare_ac_data(model, layout, context)
        put_on_ac(model, layout, uncertainty)
    load_point(model, context, uncertainty)
    return model


def checked_context(system: System, context: Context) -> Context:
    if not isinstance(context, Context):
        raise InputError(
            f"Expected a Context from System.context(), not {type(context).__name__}. For a table "
            "of periods, call policy.dispatch(system, table)."
        )
    checked = copy.copy(context)  # It keeps any further fields.
    plain = context_at(system, context.demand_mw, context.forecast_mw)
    vars(checked).update(demand_mw=plain.demand_mw, forecast_mw=plain.forecast_mw)
    return checked


def checked_periods(
    system: System,
    contexts: Any,
    sets: Any,
    zero: UncertaintySet,
    hours: float | None,
    as_horizon: bool = True,
) -> tuple[list[Context], list[UncertaintySet]]:
    """Those of one horizon, each with its place in that."""
    call = "opf.solve_horizon([system.context(900), system.context(950)], [box, box])"
    checks.instance(contexts, Sequence, "contexts", call)
    checks.instance(sets, (Sequence, type(None)), "sets", call)
    sets = [zero] * len(contexts) if sets is None else list(sets)
    if not contexts or len(sets) != len(contexts):
        raise InputError(f"There are {len(contexts)} contexts, and {len(sets)} sets for them.")
    if (system.horizon_length == 1 and len(contexts) > 1) or (as_horizon and not is_tied(system)):
        raise InputError(
            "To plan periods together, give the system a horizon: System(..., horizon=24)."
        )
    return placed([checked_context(system, context) for context in contexts], hours), sets


def _monitored(layout: Layout, lines: Iterable[str] | str) -> list[int]:
    if isinstance(lines, str):
        lines = layout.rated_names if lines == "all" else [lines]
    names = list(dict.fromkeys(lines))
    rated = {name: k for k, name in enumerate(layout.rated_names)}
    for name in names:
        if name not in rated:
            raise unknown("rated line", name, layout.rated_names)
    return [rated[name] for name in names]
