"""A policy: everything between a context and its uncertainty set."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pomodel import Context, InputError, Resource, RobustOPF, System, UncertaintySet, checks
from pomodel.ac_check.result import check_can_run
from pomodel.display import Displayed
from pomodel.errors import listing, warn
from pomodel.network.period_batch import Periods
from pomodel.network.resources import Period, capacities
from pomodel.network.system import context_at, layout_of
from pomodel.opf import plans_on_dc
from pomodel.set_batch import Sets
from sensitivity import Solver
from sensitivity.core import Array
from training.data.checks.grid import with_state
from training.data.checks.validation import Site, site_of, trusted, validate_contexts
from training.data.default_horizon import with_default_horizon
from training.data.derived import check_lead
from training.data.ensembles import check_given, has_ensemble
from training.data.features import CALENDAR, Features, check_local_time, values
from training.data.grid_state import PEAKS, SPARE, grid_state, is_state
from training.data.history import TIMELINE, History, with_table, with_timeline
from training.operation.periods import schedules
from training.operation.schedule import Schedule, concatenate
from training.operation.sentences import ac_warnings, period_warnings
from training.policy.horizon import (
    check_has_horizon,
    check_horizon_and_grid,
    with_period_length,
    with_trained_horizon,
)
from training.policy.lacking import lacking_notes, lacks, uses_actuals, widen
from training.policy.maps import LinearMap, Map
from training.policy.one_context import check_none_missing, missing_features
from training.policy.prescription import prescription_table
from training.policy.seen import periods_record
from training.policy.shapes import Range, Shape, sets_from
from training.policy.trained_on import (
    check_buses,
    check_changes,
    demand_columns,
    record_of,
    recorded,
)

FAR = 0.25
"""A value is far outside the training data when it leaves their range by this share of it."""


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Policy(Displayed):
    """A rule that gives each context its set:  context → `features` → `map` → `shape` → set.

    Get one from `fit`, `run_study` or `load_policy`. `dataclasses.replace` makes a copy with a part
    of your own.

    Attributes:
        method: The name of the method that made it.
        resources: The resources that it was made for.
        demand_shares: Each bus's share of a total demand.
        covariates: The further columns that its contexts must have.
        features: What the map sees of a context: (value − `mean`) / `scale` for each of `names`.
        map: The map from features to outputs, which holds the weights that are trained.
        shape: What turns the outputs into a set.
        regularization: The π that it was trained with, in $/MW²h. Ties between identical units
            depend on π, so dispatch with the same one, as `opf` and `dispatch` do.
        details: How it was made, such as the `selection` and `calibration` of `prescribed`.
        recourse: The recourse that it was made for: "affine" or "redispatch".
        fallback: For a period that lacks the earlier actuals or the rest of its day: two rows of
            outputs that hold for all contexts. The map's first outputs are widened to them.

    Examples:
        ```python
        policy = fit("percentile", system, history).policy
        print(policy.prescribe(tomorrow))  # the intervals of each period
        context = system.context(900, {"W1": 80, "W2": 120})
        dispatch = policy.opf(system).solve(context, policy.set_for(system, context))
        ```
    """

    method: str
    resources: tuple[Resource, ...]
    demand_shares: pd.Series
    covariates: tuple[str, ...]
    features: Features
    map: Map
    shape: Shape
    regularization: float
    details: Mapping[str, Any] = field(default_factory=dict)
    recourse: str = "affine"
    fallback: Array | None = None

    def __repr__(self) -> str:
        source = f"{type(self.map).__name__} of {len(self.features.names)} features"
        return f"Policy({self.method!r}: {source} to {self.shape.set_type.__name__})"

    def with_weights(self, weights: Array) -> "Policy":
        """A copy whose map has other weights.

        Args:
            weights: An array in the shape of `policy.map.weights`.
        """
        return replace(self, map=replace(self.map, weights=weights))

    def with_details(self, **details: Any) -> "Policy":
        """A copy with more `details`.

        Args:
            **details: The entries to add or replace. To be saved, they must be fit for JSON.
        """
        return replace(self, details={**self.details, **details})

    @property
    def weights(self) -> pd.DataFrame:
        """A linear map as a table: a column for each bound, before any clipping.

        The first row is the bound in MW where every feature is at its value in the column
        `reference`. The others are in MW per unit of the feature. A policy that is no linear map to
        intervals raises `InputError`.
        """
        if not has_weights(self):
            raise InputError(f"Only a linear map to intervals has a table of weights, not {self}.")
        by_kind = self.shape.in_mw(self.map.weights)  # type: ignore[attr-defined]
        per_unit = np.hstack(list(by_kind.values())) / np.append(1, self.features.scale)[:, None]
        index = pd.Index(["constant", *self.features.names], name="feature")
        columns = [f"{resource.name}_{kind}" for kind in by_kind for resource in self.resources]
        table = pd.DataFrame(per_unit, index, columns)
        return table.assign(reference=np.append(np.nan, self.features.mean))

    def sets(
        self, contexts: History | pd.DataFrame, system: System | None = None
    ) -> list[UncertaintySet]:
        """The uncertainty set of each period.

        Args:
            contexts: A row for each period, with the demand, the forecasts and any covariates.
            system: The system, where `prescribe` would need it.
        """
        history = checked_history(self, contexts, _with_horizon_for_peaks(self, system, contexts))
        return list(sets_of(self, history))

    def prescribe(
        self, contexts: History | pd.DataFrame, system: System | None = None
    ) -> pd.DataFrame:
        """Each resource's interval in each period, as a table.

        A context far outside the training data gives a `DataWarning`. So does one that lacks other
        rows which the policy uses: the rest of its day, or the earlier actuals. Its set is then
        wider.

        A policy that uses the hour of the day refuses dates without a clock, and reads times so:

        | The times have | Its history had a zone | Its history had none |
        |---|---|---|
        | A zone | Converted to that zone | By their own clock, with a warning; UTC is refused |
        | No zone | Taken to be in that zone, with a warning | As they are written |

        Args:
            contexts: A row for each period, with the demand, the forecasts and any covariates.
            system: The system, if the policy uses the state of the grid, or if the periods take
                their demand from the network's snapshots.

        Returns:
            A row for each period, with its `time` if it has one. `<name>_center_mw` and
            `<name>_half_width_mw` give the interval of the error, and `<name>_lower_mw` and
            `<name>_upper_mw` that of the output. Where the set is no box, further columns give the
            rest of it: a requirement's `reserve_up_mw` and `reserve_down_mw`, or the other fields
            of a richer set.
        """
        history = checked_history(self, contexts, _with_horizon_for_peaks(self, system, contexts))
        _warn_if_unusual(self, history)
        return prescription_table(sets_of(self, history), self.shape, history, self.resources)

    def set_for(
        self, system: System, context: Context, others: Mapping[str, Any] | None = None
    ) -> UncertaintySet:
        """The uncertainty set of one context.

        Args:
            system: The system with the policy's resources and buses.
            context: The demand and the forecasts, from `System.context` or `History.context`.
            others: The `time` and the covariates, by name, and any quantiles or members. Those
                that the policy uses must be given here or by the context.
        """
        self.check_fits(system)
        call = "policy.set_for(system, system.context(900)), or policy.sets(table)"
        checks.instance(context, Context, "context", call)
        others = {} if others is None else others
        checks.instance(others, (Mapping, pd.Series), "others", '{"time": "2025-04-28 17:00"}')
        history = checked_history(self, _as_history(self, system, context, others))
        _warn_if_unusual(self, history)
        return sets_of(self, history).at(0)

    def opf(self, system: System, solver: str | Solver = "auto") -> RobustOPF:
        """The OPF that this policy was made for, with its kind of set, its π and its recourse.

        If the system leaves its horizon open, a policy that was trained with one brings it along.

        Args:
            system: The system with the policy's resources and buses.
            solver: A solver's name, or a `Solver` with options.
        """
        _check_resources_and_buses(self, system)
        system = with_trained_horizon(system, self.details)
        check_horizon_and_grid(self.details, system)
        return RobustOPF(
            system,
            set_type=self.shape.set_type,
            regularization=self.regularization,
            solver=solver,
            recourse=self.recourse,
            plan_on_dc=is_planned_on_dc(self),
        )

    def dispatch(
        self,
        system: System | RobustOPF,
        contexts: History | pd.DataFrame,
        *,
        solver: str | Solver = "auto",
        check_ac: bool = False,
    ) -> Schedule:
        """The dispatch of each period. Where the contexts have actuals, real time is replayed too.

        If the system has a `horizon`, each one begins where the one before has ended.

        A period without a dispatch does not stop the others. Such periods, and any in which the
        grid cannot cover the set, are named in a `DataWarning`.

        Args:
            system: The system, or your own OPF of it, such as `policy.opf(system)` with additions.
            contexts: A row for each period, with the demand, the forecasts and any covariates.
            solver: A solver's name, or a `Solver`. Your own OPF keeps its solver.
            check_ac: Whether to check each period as `Dispatch.check_ac` does. Whatever that finds
                is in `ac_check` and `ac_violations`, and is named in a `DataWarning`.

        Examples:
            ```python
            day = policy.dispatch(system, pd.read_csv("tomorrow.csv"))
            print(day.dispatch_mw, day.reserve_up_mw, day.price)
            ```
        """
        call = "policy.dispatch(system, contexts)"
        checks.instance(system, (System, RobustOPF), "system", call)
        if isinstance(system, System):
            opf = self.opf(with_default_horizon(system, contexts), solver)
        else:
            opf = system
        schedule = concatenate(list(dispatched(self, opf, contexts, check_ac)))
        on_ac = ac_warnings(schedule.ac_check, schedule.ac_violations)
        for sentence in [*period_warnings(schedule.periods), *on_ac]:
            warn(sentence)
        return schedule

    def _overview(self) -> tuple[list[str], list[pd.DataFrame]]:
        return [repr(self)], [self.weights.round(3)] if has_weights(self) else []

    def check_fits(self, system: System) -> None:
        """Raise `InputError` unless the policy was made for these resources and buses.

        The system must also secure all that the policy's did, and have a horizon if that had one.

        Args:
            system: The system that the policy is to be used on.
        """
        _check_resources_and_buses(self, system)
        check_horizon_and_grid(self.details, system)


def sets_of(policy: Policy, history: History) -> Sets:
    """Return the set of each period of a history that `checked_history` has passed."""
    check_local_time(policy.features, history)
    outputs = policy.map(policy.features(history, policy.demand_shares))
    if policy.fallback is not None:
        wider = widen(outputs, policy.shape, policy.fallback)
        outputs = np.where(lacks(policy.features, history)[:, None], wider, outputs)
    return sets_from(policy.shape, outputs, physical_range(policy, history.forecast_mw))


def dispatched(
    policy: Policy, opf: RobustOPF, contexts: History | pd.DataFrame, check_ac: bool = False
) -> Iterator[Schedule]:
    """Dispatch the contexts, and give their schedule in consecutive parts."""
    check_opf(policy, opf)
    if check_ac:
        check_can_run(layout_of(opf.system), opf.system.network)
    history = checked_history(policy, contexts, opf.system, actuals=True)
    _warn_if_unusual(policy, history)
    check_changes(policy.details, history)
    return schedules(opf, history, partial(sets_of, policy), check_ac)


def physical_range(policy: Policy, forecast_mw: Array) -> Range:
    """Return the minimum and the maximum error that can happen at these forecasts."""
    return -forecast_mw, capacities(policy.resources) - forecast_mw


def also_trained_on(policy: Policy, history: History) -> Policy:
    """Return a copy that records these periods too, so that it is never scored on them."""
    record = record_of(policy.details)
    return policy.with_details(trained_on={**record, **periods_record(history, record)})


def is_planned_on_dc(policy: Policy) -> bool:
    """Return whether the policy's dispatch stays on DC in a system with `ac`."""
    return bool(policy.details.get("plan_on_dc"))


def has_weights(policy: Policy) -> bool:
    """Return whether the policy is a linear map to intervals, which has a table of `weights`."""
    return isinstance(policy.map, LinearMap) and hasattr(policy.shape, "in_mw")


def uses_state(policy: Policy) -> bool:
    """Return whether the map sees the state of the grid."""
    return any(map(is_state, policy.features.names))


def uses_demand(policy: Policy) -> bool:
    """Return whether the map sees the demand."""
    return any(name.startswith("demand") for name in policy.features.names)


# The contexts that a policy is given.


def checked_history(
    policy: Policy,
    contexts: History | pd.DataFrame,
    system: System | None = None,
    actuals: bool = False,
) -> History:
    """Check contexts, and return them as a History with all that the policy needs.

    With a `system`, they must also be fit to be dispatched. With `actuals`, those are checked too.
    """
    check_policy(policy)
    if isinstance(contexts, pd.DataFrame):
        # These look like changes of the grid, but were covariates in training.
        unused = set(recorded(policy.details, "covariates")) - set(policy.covariates)
        if unused:
            contexts = contexts.drop(columns=list(unused), errors="ignore")
    site = _site(policy, system)
    history = validate_contexts(contexts, site, actuals or uses_actuals(policy.features))
    check_given(policy.resources, policy.features.names, history)
    if uses_state(policy):
        history = _with_grid_state(policy, history, system)
    if system is not None or uses_demand(policy):
        check_buses(demand_columns(policy.details, policy.features.names), history)
    if system is None:
        return history
    return with_period_length(history, policy.details, system)


def site_without_system(policy: Policy) -> Site:
    """Return what the policy alone says of its periods, and of their other demand."""
    other_mw = record_of(policy.details).get("other_demand_mw")
    demands = [resource for resource in policy.resources if resource.kind == "demand"]
    load_buses = policy.demand_shares.index[policy.demand_shares != 0]
    uncertain_buses = {bus for demand in demands for bus in demand.buses or load_buses}
    if other_mw is None and demands and uncertain_buses.issuperset(load_buses):
        other_mw = 0.0
    return Site(policy.resources, policy.covariates, other_demand_mw=other_mw)


def _site(policy: Policy, system: System | None) -> Site:
    if system is None:
        return site_without_system(policy)._replace(shares=policy.demand_shares)
    site = site_of(system, policy.covariates)
    if any(map(has_ensemble, set(policy.resources) - set(system.resources))):
        return site._replace(resources=policy.resources)  # They name the ensembles' columns.
    return site


def _with_grid_state(policy: Policy, history: History, system: System | None) -> History:
    """Return the periods with the columns of the grid's state, which only a system can supply."""
    if system is not None:
        check_changes(policy.details, history)
    needed = {SPARE, *set(PEAKS).intersection(policy.features.names)}
    if needed <= set(history.table):
        return history
    if system is None:
        raise InputError(
            "The policy uses the state of the grid, which it cannot tell from these periods alone. "
            "Give the system, or --study."
        )
    check_has_horizon(policy.details, system)
    return with_table(history, with_state(history, system))


def _with_horizon_for_peaks(
    policy: Policy, system: System | None, contexts: History | pd.DataFrame
) -> System | None:
    """Return the system with the horizon that a dispatch would have, if the sets depend on that."""
    if system is None or set(PEAKS).isdisjoint(policy.features.names):
        return system
    return with_trained_horizon(with_default_horizon(system, contexts), policy.details)


def _as_history(
    policy: Policy, system: System, context: Context, others: Mapping[str, Any]
) -> History:
    """Return one context as a history, or refuse it if it lacks anything that the policy uses."""
    row = dict(context.others) if isinstance(context, Period) else {}
    row.update(others)
    timeline = row.pop(TIMELINE, None)
    demands = [f"demand_{bus}" for bus in system.network.buses.index]
    row.update(zip(demands, context.demand_mw, strict=True))
    forecasts = [f"{name}_forecast" for name in system.resource_names]
    row.update(zip(forecasts, context.forecast_mw, strict=True))
    if uses_state(policy):
        row.update(grid_state(layout_of(system), Periods.of([context])).iloc[0].to_dict())

    missing = missing_features(policy.features, policy.resources, policy.covariates, row)
    check_none_missing(missing, policy.resources)
    context_at(system, context.demand_mw, context.forecast_mw)  # Refuses a value out of range.
    covariates = [*policy.covariates, *(name for name in CALENDAR if name in row)]
    history = History(pd.DataFrame([row], index=[1]), system.resource_names, covariates)
    return trusted(with_timeline(history, timeline), policy.resources)


def _warn_if_unusual(policy: Policy, history: History) -> None:
    """Warn of periods that lack other rows, and of values far outside the training data."""
    features = policy.features
    for note in lacking_notes(features, history):
        warn(note)
    table = values(features.names, history, policy.demand_shares, features.timezone)
    margin = FAR * (features.high - features.low) + 1e-6
    is_far = (table < features.low - margin) | (table > features.high + margin)
    for k in np.flatnonzero(is_far.any(axis=0))[:5]:
        rows = np.flatnonzero(is_far[:, k])
        value = f"{features.names[k]} = {table[rows[0], k]:,.5g}"
        seen = f"{features.low[k]:,.5g} to {features.high[k]:,.5g}"
        warn(
            f"{value} lies far outside the training data ({seen}) in row "
            f"{listing(map(history.label, rows), 3)}, so the set is an extrapolation."
        )


# The system and the OPF that a policy is used with.


def check_policy(policy: Policy) -> None:
    """Refuse an argument that is no policy."""
    call = 'fit("prescribed", system, history).policy, or load_policy("policy.json")'
    checks.instance(policy, Policy, "policy", call)


def check_opf(policy: Policy, opf: RobustOPF) -> None:
    """Refuse an OPF that would dispatch the policy's sets otherwise than they were made for."""
    check_policy(policy)
    checks.instance(opf, RobustOPF, "opf", "policy.opf(system)")
    policy.check_fits(opf.system)
    check_has_horizon(policy.details, opf.system)
    check_lead(policy.features.names, opf.system.horizon_length)
    if policy.shape.set_type is not opf.set_type:
        raise InputError(
            f"The policy needs an OPF with set_type={policy.shape.set_type.__name__}, "
            f"but this one has {opf.set_type.__name__}. policy.opf(system) builds the right one."
        )
    if policy.recourse != opf.recourse:
        raise InputError(
            f"The policy needs an OPF with recourse={policy.recourse!r}, "
            f"but this one has {opf.recourse!r}. policy.opf(system) builds the right one."
        )
    if is_planned_on_dc(policy) and not plans_on_dc(opf):
        raise InputError("The policy needs an OPF with plan_on_dc. policy.opf(system) builds one.")
    if policy.regularization != opf.regularization:
        raise InputError(
            f"The policy was made with regularization={policy.regularization:g}, but this OPF has "
            f"{opf.regularization:g}, which breaks ties between generators otherwise. Build the "
            "OPF with the policy's value, or change the policy's with dataclasses.replace."
        )


def _check_resources_and_buses(policy: Policy, system: System) -> None:
    checks.instance(system, System, "system", "System(network, resources), or study.system")
    own = list(map(_describe, policy.resources))
    given = list(map(_describe, system.resources))
    if own != given:
        raise InputError(
            f"The policy was made for other resources: {listing(own)}. "
            f"This system has {listing(given) or 'none'}."
        )
    changed = policy.demand_shares.index.symmetric_difference(system.network.buses.index)
    if len(changed):
        raise InputError(
            f"The policy was made for another network: only one has bus {listing(changed)}."
        )


def _describe(resource: Resource) -> str:
    buses = resource.bus or ", ".join(resource.buses or ())
    place = f"bus {buses}" if buses else "all buses"
    return f"{resource.name} ({resource.capacity_mw:.9g} MW {resource.kind} at {place})"
