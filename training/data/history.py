"""Periods of demand, forecasts and actuals, in the columns of a history file."""

from collections.abc import Hashable, Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pomodel import Context, InputError, System, checks
from pomodel.checks import LARGEST
from pomodel.display import Displayed
from pomodel.errors import unknown
from pomodel.network.changes import Step
from pomodel.network.layout import Layout
from pomodel.network.period_batch import Periods
from pomodel.network.periods import Given, periods_of
from pomodel.network.resources import as_period
from pomodel.network.system import layout_of
from sensitivity.core import Array, Index
from training.data.demand import bus_columns, check_total, with_demand
from training.data.grid_state import PEAKS
from training.data.horizons import Horizons, horizons_at
from training.data.origin import GIVEN
from training.data.provenance import Provenance
from training.data.steps import HOUR
from training.data.timeline import Timeline
from training.data.zones import zone, zone_of, zone_with

LOCAL_ZONE = "timezone"
DATES_ONLY = "dates_only"
ISSUED = "issued"
"""Keys of a table's `attrs`: the local zone of times in UTC, their lack of a clock, and that each
forecast was chosen by its time of issue."""

SUMMARY = ("center", "below", "above")
"""Validation sums an ensemble up in columns such as center(W1), which counts from the forecast."""

TIMELINE = "its timeline"
"""The key under which a context of a history has that history's timeline, among its `others`."""


class Demand(NamedTuple):
    """A history's demand as it was given: one column `demand`, or one `demand_<bus>` for some."""

    columns: list[str]
    mw: Array

    @property
    def buses(self) -> list[str]:
        """The buses with a column of their own; none if demand is one total."""
        return [name.removeprefix("demand_") for name in self.columns if name != "demand"]

    @property
    def total_mw(self) -> Array:
        return self.mw.sum(axis=1)


class History(Displayed):
    """Periods of demand, forecasts and actuals, with a row for each in order of time.

    `cases.read_history` makes one from files. One that you make yourself gets the same checks of
    its values when it is first used.

    Args:
        table: The periods. It has the total `demand` or `demand_<bus>` columns, and
            `<name>_forecast` for each resource, all in MW. Training and scoring also need
            `<name>_actual`. A `time` column or a `DatetimeIndex` is optional, and so are columns
            such as `pmax_<generator>` and `in_service_<line>`, which change the grid.
        resources: The names of the resources, such as `system.resource_names`.
        covariates: Further columns that are known ahead of time, which a policy may use.

    Attributes:
        table: The periods. Its index names the rows.
        resources: The names of the resources, in the order of the columns of each array.
        covariates: The names of the covariates.
        forecast_mw: The forecasts, as an array of periods × resources.

    Examples:
        ```python
        table = pd.DataFrame({"demand": [900, 950], "W1_forecast": [80, 90], "W1_actual": [70, 95]})
        print(History(table, ["W1"]).errors_mw)  # −10 and 5
        ```
    """

    def __init__(
        self, table: pd.DataFrame, resources: Sequence[str], covariates: Sequence[str] = ()
    ) -> None:
        checks.instance(table, pd.DataFrame, "table", 'cases.read_history("history.csv", system)')
        for names in (resources, covariates):
            if isinstance(names, str) or not (
                isinstance(names, Iterable) and all(isinstance(name, str) for name in names)
            ):
                raise InputError(
                    "Give lists of names, as in History(table, system.resource_names)."
                )
        if "time" not in table and isinstance(table.index, pd.DatetimeIndex):
            table = table.rename_axis(None).assign(time=table.index)
        self.resources = tuple(resources)
        self.covariates = tuple(covariates)
        others = {*resource_columns(self.resources), *self.covariates}
        self.table = table = with_demand(table, others, GIVEN)
        if list(table).count("time") > 1:
            raise InputError("The column 'time' appears more than once. Keep only one.")
        if not len(table):
            raise InputError("The table of periods has no rows.")
        self._passed = frozenset[Hashable]()
        self._inherited: Timeline | None = None
        self._provenance = Provenance()
        self.forecast_mw = self.columns([f"{name}_forecast" for name in self.resources])
        by_bus = bus_columns(table, others)
        self._demand = Demand(by_bus or ["demand"], self.columns(by_bus or ["demand"]))
        if by_bus and "demand" in table:
            total = pd.to_numeric(table["demand"], errors="coerce").astype(float)
            check_total(total, pd.DataFrame(self._demand.mw, table.index), GIVEN)

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        return f"History({len(self):,} periods of {', '.join(self.resources)})"

    def _overview(self) -> tuple[list[str], list[pd.DataFrame]]:
        return [repr(self)], [self.table.head()]

    def columns(self, names: Sequence[str]) -> Array:
        """Some columns as an array of periods × names. Every cell must be a finite number.

        Args:
            names: The names of the columns.
        """
        values = np.empty((len(self), len(names)))
        for k, name in enumerate(names):
            if name not in self.table:
                raise InputError(f"The column {name!r} is missing.")
            if self.table[name].ndim > 1:
                raise InputError(f"The column {name!r} appears more than once. Keep only one.")
            values[:, k] = pd.to_numeric(self.table[name], errors="coerce").astype(float)
            for row in np.flatnonzero(~(np.abs(values[:, k]) <= LARGEST))[:1]:
                cell = self.table[name].iloc[row]
                raise InputError(f"{name} in row {self.label(row)} must be a number, not {cell}.")
        return values

    @cached_property
    def errors_mw(self) -> Array:
        """The errors ξ = actual − forecast, as an array of periods × resources."""
        return self.columns([f"{name}_actual" for name in self.resources]) - self.forecast_mw

    @cached_property
    def time(self) -> pd.DatetimeIndex | None:
        """The start of each period; None if the table has no times."""
        if "time" not in self.table:
            return None
        cells = self.table["time"]
        for row in cells.index[cells.isna()][:1]:
            raise InputError(f"The time in row {row} is empty. Fill it in, or remove the row.")
        if pd.api.types.is_datetime64_any_dtype(cells):
            return pd.DatetimeIndex(cells)
        try:
            return _parsed(cells)
        except (ValueError, TypeError):
            raise InputError("The column 'time' must hold dates as 2020-01-31 13:00.") from None

    @cached_property
    def timezone(self) -> str | None:
        """The zone in which the hour of the day is counted; None if the times have none."""
        name = None if self.time is None else zone_of(self.time)
        return self.table.attrs.get(LOCAL_ZONE, name) if name == "UTC" else name

    @cached_property
    def _timeline(self) -> Timeline | None:
        if self.time is None:
            return None
        distinct = self.table.loc[:, ~self.table.columns.duplicated()]
        actuals = distinct.reindex(columns=[f"{name}_actual" for name in self.resources])
        errors = actuals.apply(pd.to_numeric, errors="coerce").astype(float) - self.forecast_mw
        tables = self.forecast_mw, errors.to_numpy()
        return Timeline.of(*(pd.DataFrame(each, self.time, self.resources) for each in tables))

    def label(self, row: Any) -> str:
        """The time of a row as text, or its name if the table has no times.

        Args:
            row: The position of the row, counted from 0.
        """
        return str(self.table["time"].iloc[row] if "time" in self.table else self.table.index[row])

    def context(self, system: System, row: int) -> Context:
        """The context of one period, with its time and covariates for `Policy.set_for`.

        Args:
            system: The system, whose network shares a total demand out among the buses.
            row: The position of the row, counted from 0.
        """
        context = periods_in(self, system, np.array([row])).at(0)
        part = self.take([row])
        names = [*self.covariates, *summaries_in(self), *self.table.filter(list(PEAKS))]
        others = dict(zip(names, part.columns(names)[0], strict=True))
        if part.time is not None:
            time = part.time[0]
            others["time"] = time if time.tz is None else time.tz_convert(zone(self.timezone))
            others[TIMELINE] = timeline_of(self)
        return as_period(context, others)

    def take(self, rows: Any) -> "History":
        """A history of some of the rows.

        Args:
            rows: Their positions, a slice, or a mask that is true for each of them.
        """
        return with_timeline(with_table(self, self.table.iloc[rows]), timeline_of(self))


def summary_names(resources: Sequence[str]) -> list[str]:
    return [f"{what}({name})" for name in resources for what in SUMMARY]


def summaries_in(history: History) -> list[str]:
    return [name for name in summary_names(history.resources) if name in history.table]


def timeline_of(history: History) -> Timeline | None:
    """Return the timeline of the history that these rows were taken from; None without times."""
    return history._inherited or history._timeline


def with_timeline(history: History, timeline: Timeline | None) -> History:
    """Give a history that was just made the timeline of the whole that it is from."""
    history._inherited = timeline
    return history


def provenance_of(history: History) -> Provenance:
    return history._provenance


def with_provenance(history: History, provenance: Provenance) -> History:
    """The same periods, with this knowledge of where they came from."""
    other = copy(history)
    other._provenance = provenance
    return other


def resource_columns(resources: Sequence[str]) -> list[str]:
    return [f"{name}_{kind}" for name in resources for kind in ("forecast", "actual")]


def passed(history: History) -> frozenset[Hashable]:
    """Return the checks of the validation that need not be made again."""
    return history._passed


def with_table(history: History, table: pd.DataFrame, more: Iterable[Hashable] = ()) -> History:
    """Return a history of other rows of the same origin. They have passed `more` checks."""
    other = History(table, history.resources, history.covariates)
    other._passed = history._passed.union(more)
    other._provenance = history._provenance
    return with_timeline(other, history._inherited)


def times_of(table: pd.DataFrame) -> pd.DatetimeIndex | None:
    """Return the times of a table, which may still lack what a history needs."""
    return History(table.filter(["time"]).assign(demand=0.0), []).time


def _parsed(cells: pd.Series) -> pd.DatetimeIndex:
    """Read ISO times. Offsets that change with the season become the zone that has them."""
    texts = cells.astype(str)
    is_zoned = texts.str.contains(r"\d:\d\d.*(?:Z|[+-]\d\d:?\d\d)$")
    if not is_zoned.any():
        return pd.DatetimeIndex(pd.to_datetime(cells, format="ISO8601"))
    if not is_zoned.all():
        raise ValueError
    times = pd.DatetimeIndex(pd.to_datetime(texts, format="ISO8601", utc=True))
    walls = pd.to_datetime(
        texts.str.replace(r"(Z|[+-]\d\d:?\d\d)$", "", regex=True), format="ISO8601"
    )
    offsets = (pd.DatetimeIndex(walls) - times.tz_localize(None)).total_seconds()
    return times.tz_convert(zone(zone_with(times, offsets.to_numpy().astype(np.intp))))


def as_history(
    periods: History | pd.DataFrame, names: Sequence[str], covariates: Sequence[str] = ()
) -> History:
    """Return a history with the resources in this order. A DataFrame gets only these covariates."""
    call = 'cases.read_history("history.csv", system)'
    checks.instance(periods, (History, pd.DataFrame), "The periods", call)
    if isinstance(periods, pd.DataFrame):
        return History(periods, names, covariates)
    if periods.resources == tuple(names):
        return periods
    reordered = History(periods.table, names, [*dict.fromkeys([*covariates, *periods.covariates])])
    reordered._passed = periods._passed
    reordered._provenance = periods._provenance
    return with_timeline(reordered, periods._inherited)


def in_order(history: History) -> History:
    time = history.time
    if time is None or time.is_monotonic_increasing:
        return history
    return with_table(history, history.table.iloc[time.argsort(kind="stable")])


def has_actuals(history: History) -> bool:
    names = [f"{name}_actual" for name in history.resources]
    return all(name in history.table and history.table[name].notna().all() for name in names)


def demand_of(history: History) -> Demand:
    return history._demand


def demand_shares(system: System) -> pd.Series:
    """Each bus's share of a total demand; all 0 if the network has none."""
    nominal = system.network.buses.demand_mw
    return nominal / nominal.sum() if abs(nominal.sum()) > 1e-9 else nominal * 0


def bus_demand(history: History, shares: pd.Series, rows: Any, buses: Any = slice(None)) -> Array:
    """Demand at some `buses` (positions in `shares`) in some `rows`."""
    demand = demand_of(history)
    given = demand.mw[rows]
    if not demand.buses:
        if not shares.any():
            raise InputError(
                "The network has no demand to share a total out by. Give demand_<bus> columns."
            )
        return given * shares.to_numpy()[buses]
    for bus in demand.buses:
        if bus not in shares.index:
            raise unknown("bus", bus, shares.index, f"Column demand_{bus}")
    source = np.full(len(shares), -1)
    source[shares.index.get_indexer(pd.Index(demand.buses))] = np.arange(given.shape[1])
    return np.where(source[buses] >= 0, given[:, source[buses]], 0.0)


def other_columns(history: History) -> list[Any]:
    """Return the columns that are neither a resource's nor a covariate."""
    own = {*resource_columns(history.resources), *history.covariates}
    return [name for name in history.table if name not in own]


def changes_in(history: History, layout: Layout, rows: Any) -> dict[str, Array]:
    """The columns that change the grid, with NaN for an empty cell."""
    names = [name for name in other_columns(history) if name in layout.columns.places]
    if not names:
        return {}
    for name in pd.Index(names)[pd.Index(names).duplicated()]:
        raise InputError(f"The column {name!r} appears more than once. Keep only one.")
    cells = history.table.iloc[rows][names]
    for name in cells.columns[cells.dtypes != np.float64]:
        values = pd.to_numeric(cells[name], errors="coerce").astype(float)
        for row, cell in cells[name][cells[name].notna() & values.isna()].items():
            raise InputError(f"{name} in row {row} must be a number or be empty, not {cell!r}.")
        cells = cells.assign(**{name: values})
    return dict(zip(names, cells.to_numpy(dtype=float).T, strict=True))


def periods_in(
    history: History, system: System, rows: Index, layout: Layout | None = None
) -> Periods:
    """Return the contexts of some rows, each with its place in a horizon if the system has any.

    A caller that has the system's `layout` spares the search of its tables for edits.
    """
    layout = layout or layout_of(system)
    demand = demand_of(history)
    snapshots = None
    if layout.snapshots is not None and history.time is not None:
        snapshots = layout.snapshots.rows_at(history.time[rows])
    total = None
    by_bus = None
    if demand.buses:
        shares = demand_shares(system)
        by_bus = bus_demand(history, shares, rows)
        by_bus[:, ~shares.index.isin(demand.buses)] = np.nan
    else:
        total = demand.mw[rows, 0]

    def place(row: int) -> str:
        return f" in row {history.label(rows[row])}"

    changes = changes_in(history, layout, rows)
    given = Given(history.forecast_mw[rows], total, by_bus, changes, snapshots, place)
    periods = periods_of(layout, given)
    if not layout.intertemporal.are_used:
        return periods
    begins, follows, hours = horizons_of(history, system.horizon_length, rows)
    steps = []
    for k, step in enumerate(periods.steps or [Step()] * len(periods)):
        label = history.label(rows[k])
        steps.append(step._replace(hours=hours, label=label, begins=begins[k], follows=follows[k]))
    return replace(periods, steps=steps)


def horizons_of(history: History, horizon: int, rows: Any = slice(None)) -> Horizons:
    """Return the horizons that these rows make up, in this order."""
    count = len(np.arange(len(history))[rows])
    time = history.time
    timeline = timeline_of(history)
    if time is not None:
        time = time[rows] if time.tz is None else time[rows].tz_convert(zone(history.timezone))
    found = horizons_at(time, count, horizon, None if timeline is None else timeline.step)
    seconds = provenance_of(history).period_seconds
    if found.hours is None and seconds is not None:
        return found._replace(hours=seconds / HOUR)
    return found
