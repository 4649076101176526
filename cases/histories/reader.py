"""From one source, or several, to a checked `History`."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from cases.histories.header import Wanted, check_keys, key_of, missing_column
from cases.histories.joining import Joined, group_by_period, join_parts
from cases.histories.matching import open_like
from cases.histories.one_file import Part, last_issue_times, read_part
from cases.histories.opening import check_total_size, open_table
from cases.histories.source import Source, as_list, as_sources, files_of
from cases.histories.table import Table, check_length
from pomodel import Resource, System, checks
from pomodel.errors import InputError, listing, warn
from pomodel.network.changes import looks_like_a_change
from pomodel.network.network import label
from pomodel.network.system import layout_of
from training import History
from training.data.checks import validation
from training.data.checks.repeated_times import describe_repeated
from training.data.demand import bus_columns, check_total, with_demand
from training.data.history import DATES_ONLY, ISSUED, LOCAL_ZONE, with_table
from training.data.origin import Origin
from training.data.provenance import Provenance
from training.data.steps import in_words
from training.data.zones import zone


class Request(NamedTuple):
    """What a table is read for.

    Attributes:
        site: The resources and covariates, and the system if there is one.
        buses: The buses that may have a column of demand; None if they are not known.
        demand_mw: The demand of a table that has none; None if such a table is refused.
        ignored: Covariates of the study that are not needed.
    """

    site: validation.Site
    buses: Sequence[str] | None
    demand_mw: float | None = None
    ignored: Sequence[str] = ()


class Reading(NamedTuple):
    """A history, and how it was read.

    Attributes:
        history: The checked history.
        parts: What was read from each file.
        dropped: The number of periods that were left out.
        sources: How each file turned out to be read, with the step that it was averaged to.
    """

    history: History
    parts: list[Part]
    dropped: int
    sources: list[Source]


def read_history(
    source: Any,
    resources: Sequence[Resource] | System,
    covariates: Sequence[str] = (),
    *,
    buses: Sequence[str] | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    timezone: str | None = None,
) -> History:
    """Read past periods with their actuals, check them, and put them in order of time.

    Rows with an empty cell are left out. Notes on the data are `DataWarning`s. The last four
    arguments hold for each source that has no such setting of its own.

    Args:
        source: A CSV file, which may be zipped, an Excel workbook, a DataFrame, a `Source` or a
            dict of its fields, or a list of those. Several sources are joined on time.
        resources: The resources, each of which needs `<name>_forecast` and `<name>_actual` in MW. A
            `System` in their place also gives the buses, and its demand if the files have none.
        covariates: Further columns to read, which must be known ahead of time.
        buses: The names that `demand_<bus>` columns are checked against. By default they are the
            system's, and without a system they are not checked.
        day_first: Whether 01/02/2025 is the first of February. By default the dates must show it.
        decimal: The decimal mark, "." or ",". By default it is detected.
        sheet: The name of a workbook's sheet. By default it is detected.
        timezone: The local zone, such as "Europe/Berlin", which is also that of times written
            without one. By default it comes from the file.

    Returns:
        The history. Its index is the line or row in a single file, or the DataFrame's own.

    Raises:
        InputError: The data cannot be used. The message names the file, the place and the remedy.

    Examples:
        ```python
        history = read_history("history.csv", system, timezone="Europe/Berlin")
        print(history.table.head(), history.errors_mw.std(axis=0))
        ```
    """
    options = {"day_first": day_first, "decimal": decimal, "sheet": sheet, "timezone": timezone}
    sources = as_sources(source, **options)
    return history_of(sources, request_for(resources, covariates, buses), timezone).history


def read_contexts(
    source: Any,
    resources: Sequence[Resource] | System,
    covariates: Sequence[str] = (),
    *,
    buses: Sequence[str] | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    timezone: str | None = None,
    like: Any = None,
    actuals: bool = False,
) -> History:
    """Read periods to prescribe or dispatch for. Unlike a history, they need no actuals.

    A single file keeps every row, in its order, so an empty cell raises `InputError`.

    Args:
        source: A file, a DataFrame, a `Source` or a list of those, as in `read_history`.
        resources: The resources, each of which needs `<name>_forecast` in MW, or the `System`.
        covariates: Further columns to read, such as `policy.covariates`.
        buses: The names that `demand_<bus>` columns are checked against; by default, the system's.
        day_first: Whether 01/02/2025 is the first of February. By default the dates must show it.
        decimal: The decimal mark, "." or ",". By default it is detected.
        sheet: The name of a workbook's sheet. By default it is detected.
        timezone: The zone of times that are written without one.
        like: The sources of a history, such as `study.sources`. Each file is then read by every
            source whose columns it has. If two ask for the same columns, the one whose `file` is
            more like the new file's name is used. If one of those holds only actuals, a name that
            resembles neither is taken for the forecasts. A file that fits no source must have
            our own column names.
        actuals: Whether to read the actuals too, where there are any, so that `Policy.dispatch` can
            replay real time.

    Examples:
        ```python
        print(policy.prescribe(read_contexts("tomorrow.csv", system, policy.covariates)))
        ```
    """
    options = {"day_first": day_first, "decimal": decimal, "sheet": sheet, "timezone": timezone}
    mapping = as_sources(like) if like else []
    sources = as_sources(source, **options)
    return contexts_of(sources, request_for(resources, covariates, buses), mapping, actuals)


def request_for(
    resources: Sequence[Resource] | System, covariates: Sequence[str], buses: Sequence[str] | None
) -> Request:
    """The request that the arguments of `read_history` and `read_contexts` make."""
    if not isinstance(resources, System):
        call = 'read_history("history.csv", system)'
        checks.instance(resources, (System, Sequence), "resources", call)
        for resource in resources:
            checks.instance(resource, Resource, "Each resource", call)
        return Request(validation.Site(resources, covariates), buses)
    site = validation.site_of(resources, covariates)
    if buses:  # They need not be the network's.
        return Request(validation.Site(site.resources, covariates), buses, site.nominal_mw)
    return Request(site, list(resources.network.buses.index), site.nominal_mw)


def wanted_for(request: Request, kinds: Sequence[str]) -> Wanted:
    """The columns to read. The `kinds` are "forecast", and "actual" if that is needed too."""
    site = request.site
    covariates = site.covariates
    if isinstance(covariates, str) or not all(isinstance(c, str) and c.strip() for c in covariates):
        raise InputError(f"covariates must be a list of column names, not {covariates!r}.")
    for name in ("time", "demand"):
        if name in covariates:
            raise InputError(f"{name!r} is always read, so remove it from the covariates.")
    outputs = [f"{resource.name}_{kind}" for resource in site.resources for kind in kinds]
    return Wanted(
        names=list(dict.fromkeys([*outputs, *covariates, *_quantile_columns(site)])),
        buses=None if request.buses is None else [label(bus) for bus in request.buses],
        members=[resource.members for resource in site.resources if resource.members],
        grid=None if site.system is None else layout_of(site.system).columns,
        ignored=request.ignored,
    )


def history_of(sources: Sequence[Source], request: Request, timezone: str | None) -> Reading:
    """Read, join and check past periods. Incomplete ones are left out, and the rest sorted."""
    wanted = replace(wanted_for(request, ("forecast", "actual")), is_history=True)
    for source in sources:
        check_keys(source, wanted)
    parts = _read_parts(_open_sources(sources, wanted), sources, wanted)
    local_zone = timezone or _declared_zone(sources)
    joined = _join(parts, sources, wanted)
    joined = _with_demand(joined, parts, sources, wanted, request, local_zone)
    if parts[0].repeated:
        raise InputError(parts[0].repeated)
    minutes = joined.averaged_minutes
    if minutes and any(source.issued and source.step_minutes != minutes for source in sources):
        # A lead counts from the start of the longer period, which only the join has shown.
        sources = [replace(source, step_minutes=minutes) for source in sources]
        return history_of(sources, request, timezone)
    table = _complete_rows(joined.values, joined.origin, wanted)
    if "time" in table:
        table = table.sort_values("time", kind="stable", key=lambda time: time.dt.floor("s"))
        for part in parts:
            _warn_of_repeated_hour(part)
    table = _in_zone(table, parts, sources, local_zone)
    history = validation.validate_history(table, request.site, _findings(joined, parts, wanted))
    history = _number_rows(history, joined.origin)
    as_read = [replace(part.source, step_minutes=minutes) for part in parts]
    return Reading(history, parts, joined.periods - len(history), as_read)


def contexts_of(
    sources: Sequence[Source], request: Request, mapping: Sequence[Source], actuals: bool = False
) -> History:
    """Read, join and check periods to come. With `actuals`, those are read where there are any.

    `mapping` holds the sources of a history, by which the files are read.
    """
    site = request.site
    wanted = wanted_for(request, ("forecast", "actual") if actuals else ("forecast",))
    actual_columns = [f"{name}_actual" for name in site.names if actuals]
    quantiles = [name for name in _quantile_columns(site) if name not in site.covariates]
    wanted = replace(wanted, optional=[*actual_columns, *quantiles])
    if mapping:
        check_total_size([file for source in sources for file in files_of(source)])
        opened = [pair for source in sources for pair in open_like(source, mapping, wanted)]
    else:
        opened = list(_open_sources(sources, wanted))
    used = [source for _, source in opened]
    parts = _read_parts(opened, used, wanted)
    local_zone = _declared_zone([*used, *mapping])
    joined = _join(parts, used, wanted, mapping)
    joined = _with_demand(joined, parts, [*mapping, *used], wanted, request, local_zone)
    _check_complete(joined, [*actual_columns, *filter(wanted.is_change, joined.values)])
    if parts[0].repeated and not parts[0].has_clock:
        warn(parts[0].repeated)
    minutes = joined.averaged_minutes
    if minutes and any(source.step_minutes == minutes for source in used):
        warn(
            f"{joined.origin.name}: the rows are averaged to periods of {in_words(60 * minutes)}, "
            "by step_minutes or as in the history."
        )
    table = _in_zone(joined.values, parts, [*used, *mapping], local_zone)
    history = validation.validate_contexts(table, site, actuals, _findings(joined, parts, wanted))
    return _number_rows(history, joined.origin)


def _quantile_columns(site: validation.Site) -> list[str]:
    return [name for resource in site.resources for _, name in resource.quantiles]


def _declared_zone(sources: Sequence[Source]) -> str | None:
    return next((source.timezone for source in sources if source.timezone), None)


def _open_sources(sources: Sequence[Source], wanted: Wanted) -> Iterator[tuple[Table, Source]]:
    """Each file with its source. A source that maps no wanted column is skipped."""
    check_total_size([file for source in sources for file in files_of(source)])
    for source in sources:
        mapped = wanted.mapped_from(source)
        if mapped or not source.columns:
            in_header = replace(wanted, theirs=[*mapped, *as_list(source.time)])
            for file in files_of(source):
                yield open_table(file, in_header, source.sheet), source


def _read_parts(
    opened: Iterable[tuple[Table, Source]], sources: Sequence[Source], wanted: Wanted
) -> list[Part]:
    """Read each table. All rows are counted first, so that too many are refused at once."""
    tables = []
    rows = Counter[Source]()
    for table, source in opened:
        rows[source] += len(table)
        check_length(rows[source], source.name)
        tables.append((table, source))
    wanted = replace(wanted, mapped=[name for source in sources for name in source.columns])
    return [read_part(table, source, wanted) for table, source in tables]


def _join(
    parts: list[Part], sources: Sequence[Source], wanted: Wanted, mapping: Sequence[Source] = ()
) -> Joined:
    """Join the parts, which must have every wanted column, and each have some."""
    columns = dict.fromkeys(name for part in parts for name in part.values)
    lacking = [name for name in wanted.names if name not in columns and name not in wanted.optional]
    if lacking:
        raise missing_column(lacking, _headers(parts), wanted, [*mapping, *sources])
    for part in parts:
        if part.values.columns.empty:
            raise InputError(
                f"{part.place}: none of its columns is used. Map some with columns = {{ … }}, or "
                f"leave the file out. The columns are: {listing(part.header, 30)}."
            )
    minutes = max(source.step_minutes or 0 for source in sources)
    changes = list(filter(wanted.is_change, columns))
    return join_parts(parts, round(60 * minutes) or None, wanted.optional, changes)


def _headers(parts: Sequence[Part]) -> dict[str, list[str]]:
    return {part.place: part.header for part in parts}


def _with_demand(
    joined: Joined,
    parts: list[Part],
    sources: Sequence[Source],
    wanted: Wanted,
    request: Request,
    local_zone: str | None,
) -> Joined:
    """The table in our usual order, with either a total demand or one for each bus."""
    table = joined.values
    others = [name for name in table if name not in wanted.names and not wanted.is_member(name)]
    if not any(map(wanted.is_demand, others)):
        timed = _in_zone(table.filter(["time"]).dropna(), parts, sources, local_zone)
        time = pd.DatetimeIndex(timed.time) if "time" in timed else None
        may_assume = request.demand_mw is not None
        demand = validation.implied_demand(request.site, table.loc[timed.index], time, may_assume)
        if demand is None and not may_assume:
            raise missing_column(["demand"], _headers(parts), wanted, sources)
        if demand is None and request.demand_mw:
            warn(
                f"{joined.origin.name}: there is no column 'demand', so every period has the "
                f"network's, {request.demand_mw:,.6g} MW. To read it from a column, map that with "
                'columns = { demand = "…" }.'
            )
        table = table.assign(demand=request.demand_mw if demand is None else demand)
    table = with_demand(table, wanted.names, joined.origin)
    by_bus = bus_columns(table, wanted.names)
    if by_bus and "demand" in table:
        check_total(table["demand"], table[by_bus], joined.origin)
    order = ["time", *(by_bus or ["demand"]), *wanted.names]
    order += filter(wanted.is_change, table)
    order += filter(wanted.is_member, table)
    return joined._replace(values=table.filter(dict.fromkeys(order)))


def _complete_rows(table: pd.DataFrame, origin: Origin, wanted: Wanted) -> pd.DataFrame:
    """The rows without an empty cell, other than in a change of the grid."""
    is_empty = table.drop(columns=list(filter(wanted.is_change, table))).isna()
    has_gap = is_empty.any(axis=1).to_numpy()
    if not has_gap.any():
        return table
    counts = is_empty.sum().sort_values(ascending=False, kind="stable")
    columns = listing((f"{name}: {count:,}" for name, count in counts.items() if count), 4)
    if has_gap.all():
        raise InputError(
            f"{origin.name}: every row has an empty cell ({columns}). Fill them in. If they are "
            "formulas, open the workbook in Excel and save it, so that it holds their values."
        )
    warn(
        f"{origin.name}: left out {has_gap.sum():,} of {len(table):,} rows for empty cells "
        f"({columns}), in {origin.rows(table.index[has_gap])}."
    )
    return table[~has_gap]


def _check_complete(joined: Joined, may_be_empty: Sequence[str]) -> None:
    """Refuse a context with an empty cell."""
    is_empty = joined.values.drop(columns=may_be_empty, errors="ignore").isna()
    gaps = is_empty[is_empty.any(axis=1)]
    if len(gaps):
        raise InputError(
            f"{joined.origin.at(gaps.index[0])} has no value for "
            f"{listing(gaps.columns[gaps.iloc[0]])}. Every context needs one; fill it in or remove "
            "the row."
        )


def _warn_of_repeated_hour(part: Part) -> None:
    time = part.values.time.dropna().dt.floor("s")
    if not time.is_unique:
        finding = describe_repeated(time, part.origin).removesuffix(".")
        warn(
            f"{finding}, as when clocks go back. All those rows are kept, in their order. With "
            'timezone = "Europe/Berlin" or the like, each gets its own time.'
        )


def _in_zone(
    table: pd.DataFrame, parts: Sequence[Part], sources: Sequence[Source], local_zone: str | None
) -> pd.DataFrame:
    """The table with its times in a declared zone. A zone that was only read is kept beside UTC."""
    if "time" not in table:
        return table
    times = table.time.dt.floor("s")
    if local_zone is not None:
        times = times.dt.tz_convert(zone(local_zone))
    table = table.assign(time=times)
    written = [part.zone for part in parts if part.zone not in (None, "UTC")]
    if local_zone is None and written:
        table.attrs[LOCAL_ZONE] = written[0]
    if not all(part.has_clock for part in parts):
        table.attrs[DATES_ONLY] = True
    if any(source.issued for source in sources):
        table.attrs[ISSUED] = True
    return table


def _findings(joined: Joined, parts: Sequence[Part], wanted: Wanted) -> validation.Findings:
    """What validation needs to know of the files."""
    issued = last_issue_times(parts)
    if issued is not None:
        starts = pd.DatetimeIndex(joined.values.time).floor("s")
        seconds = 60 * joined.averaged_minutes if joined.averaged_minutes else 1
        issued = group_by_period(issued, starts, seconds).max()
    unread = set()
    if wanted.grid is None:
        mapped = [name for part in parts for name in wanted.mapped_from(part.source)]
        unread = {key_of(cell) for part in parts for cell in part.header}
        unread -= {key_of(name) for name in (*wanted.names, *wanted.ignored, *mapped)}
    return validation.Findings(
        origin=joined.origin,
        origins=joined.origins,
        notes=[note for part in parts for note in part.notes],
        faults=[fault for part in parts for fault in part.faults],
        provenance=Provenance(issued, frozenset(filter(looks_like_a_change, unread))),
    )


def _number_rows(history: History, origin: Origin) -> History:
    """Number the rows of joined files, which until now went by the times that messages name."""
    if origin.unit != "period":
        return history
    return with_table(history, history.table.reset_index(drop=True))
