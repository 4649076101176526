"""From one source, or several, to a checked `History`."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from cases.histories.header import Wanted, check_keys, key_of, missing_column, wanted_of
from cases.histories.issued import by_period
from cases.histories.joining import Joined, joined
from cases.histories.matching import read_like
from cases.histories.one_file import Part, issue_times, read_part
from cases.histories.opening import check_size, open_table
from cases.histories.source import Source, as_sources, files_of, names_in
from cases.histories.table import Table, check_length
from pomodel import Resource, System, checks
from pomodel.errors import InputError, listing, warn
from pomodel.network.changes import looks_like_a_change
from pomodel.network.system import layout_of
from training import History
from training.data import validation
from training.data.checks.demand import bus_columns, check_total, with_demand
from training.data.history import DATES_ONLY, ISSUED, LOCAL_ZONE, with_table
from training.data.origin import Origin
from training.data.provenance import Provenance
from training.data.steps import in_words
from training.data.zones import zone


class Request(NamedTuple):
    """What a table is read for. `demand_mw` stands in if it has no demand.

    The `ignored` columns are covariates of the study that are not needed.
    """

    site: validation.Site
    buses: Sequence[str] | None
    demand_mw: float | None = None
    ignored: Sequence[str] = ()


class Reading(NamedTuple):
    """A history, with the files that it was read from and the number of periods left out.

    `sources` say how each file turned out to be read, with the step that it was averaged to.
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
    mapping = as_sources(like) if isinstance(like, Source) or like else []
    return contexts_of(
        as_sources(source, **options), request_for(resources, covariates, buses), mapping, actuals
    )


def request_for(
    resources: Sequence[Resource] | System, covariates: Sequence[str], buses: Sequence[str] | None
) -> Request:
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


def history_of(sources: Sequence[Source], request: Request, timezone: str | None) -> Reading:
    site = request.site
    wanted = replace(wanted_for(request, ("forecast", "actual")), is_history=True)
    check_keys(sources, wanted)
    mapped = [name for source in sources for name in source.columns]
    parts = _parts(_opened(sources, wanted), replace(wanted, mapped=mapped))
    found = _combined(parts, sources, wanted, request, timezone)
    if parts[0].repeated:
        raise InputError(parts[0].repeated)
    minutes = found.averaged_minutes
    if minutes and any(each.issued and each.step_minutes != minutes for each in sources):
        # A lead counts from the start of the longer period, which only the join has shown.
        return history_of([replace(s, step_minutes=minutes) for s in sources], request, timezone)
    table = _complete_rows(found.values, found.origin, wanted)
    if "time" in table:
        table = table.sort_values("time", kind="stable", key=lambda time: time.dt.floor("s"))
        _note_repeated_times(parts)
    table = _in_zone(table, parts, sources, timezone)
    checked = validation.checked_past(table, site, _read(found, parts, wanted))
    history = _numbered(checked, found.origin)
    as_read = [replace(part.source, step_minutes=found.averaged_minutes) for part in parts]
    return Reading(history, parts, found.periods - len(history), as_read)


def contexts_of(
    sources: Sequence[Source], request: Request, mapping: Sequence[Source], actuals: bool = False
) -> History:
    """With `actuals`, those are read too where there are any."""
    site, kinds = request.site, ("forecast", "actual") if actuals else ("forecast",)
    optional = [f"{resource.name}_actual" for resource in site.resources if actuals]
    quantiles = {name for resource in site.resources for _, name in resource.quantiles}
    wanted = replace(
        wanted_for(request, kinds), optional=[*optional, *quantiles - {*site.covariates}]
    )
    if mapping:
        check_size([file for source in sources for file in files_of(source)])
        pairs = [pair for source in sources for pair in read_like(source, mapping, wanted)]
    else:
        pairs = list(_opened(sources, wanted))
    used = [source for _, source in pairs]
    parts = _parts(pairs, replace(wanted, mapped=[name for s in used for name in s.columns]))
    found = _combined(parts, used, wanted, request, None, mapping)
    may_be_empty = [*optional, *filter(wanted.changes, found.values)]
    table = found.values.drop(columns=may_be_empty, errors="ignore")
    for row, cells in table[table.isna().any(axis=1)].head(1).iterrows():
        raise InputError(
            f"{found.origin.at(row)} has no value for {listing(cells.index[cells.isna()])}. "
            "Every context needs one; fill it in or remove the row."
        )
    if parts[0].repeated and not parts[0].has_clock:
        warn(parts[0].repeated)
    if found.averaged_minutes and any(s.step_minutes == found.averaged_minutes for s in used):
        warn(
            f"{found.origin.name}: the rows are averaged to periods of "
            f"{in_words(60 * found.averaged_minutes)}, by step_minutes or as in the history."
        )
    table = _in_zone(found.values, parts, [*used, *mapping], None)
    read = _read(found, parts, wanted)
    return _numbered(validation.checked_contexts(table, site, actuals, read), found.origin)


def wanted_for(request: Request, kinds: Sequence[str]) -> Wanted:
    site = request.site
    wanted = wanted_of(site.resources, kinds, site.covariates, request.buses)
    grid = None if site.system is None else layout_of(site.system).columns
    return replace(wanted, grid=grid, ignored=request.ignored)


def _opened(sources: Sequence[Source], wanted: Wanted) -> Iterator[tuple[Table, Source]]:
    files = [files_of(source) for source in sources]
    check_size([file for each in files for file in each])
    for source, each in zip(sources, files, strict=True):
        needed = wanted.mapped_from(source)
        theirs = [*needed, *names_in(source.time)]
        if needed or not source.columns:
            for file in each:
                yield open_table(file, replace(wanted, theirs=theirs), source.sheet), source


def _parts(opened: Iterable[tuple[Table, Source]], wanted: Wanted) -> list[Part]:
    """All rows are counted before any is parsed, so that too many are refused at once."""
    tables = []
    rows = Counter[Source]()
    for table, source in opened:
        rows[source] += table.rows
        check_length(rows[source], source.name)
        tables.append((table, source))
    return [read_part(table, source, wanted) for table, source in tables]


def _combined(
    parts: list[Part],
    sources: Sequence[Source],
    wanted: Wanted,
    request: Request,
    timezone: str | None,
    mapping: Sequence[Source] = (),
) -> Joined:
    """The joined table, with every column that is wanted."""
    columns = [name for part in parts for name in part.values]
    headers = {part.place: part.header for part in parts}
    if lacking := [name for name in wanted.names if name not in [*columns, *wanted.optional]]:
        raise missing_column(lacking, headers, wanted, [*mapping, *sources])
    for part in parts:
        if not len(part.values.columns):
            raise InputError(
                f"{part.place}: none of its columns is used. Map some with columns = {{ … }}, or "
                f"leave the file out. The columns are: {listing(part.header, 30)}."
            )
    minutes = max(source.step_minutes or 0 for source in sources)
    changes = list(dict.fromkeys(filter(wanted.changes, columns)))
    found = joined(parts, round(60 * minutes) or None, wanted.optional, changes)
    table, site, demand_mw = found.values, request.site, request.demand_mw
    members = filter(wanted.is_member, columns)
    others = set(columns).difference(wanted.names, changes, members)
    has_demand, implied = any(map(wanted.includes, others)), None
    if not has_demand:
        timed = _in_zone(table.filter(["time"]).dropna(), parts, [*sources, *mapping], timezone)
        rows = table.loc[timed.index]
        time = pd.DatetimeIndex(timed.time) if "time" in timed else None
        implied = validation.demand_at(site, rows, time, may_assume=demand_mw is not None)
    if implied is not None:
        table = table.assign(demand=implied)
    elif not has_demand:
        if demand_mw is None:
            raise missing_column(["demand"], headers, wanted, [*mapping, *sources])
        table = table.assign(demand=demand_mw)
        if demand_mw:
            warn(
                f"{found.origin.name}: there is no column 'demand', so every period has the "
                f"network's, {demand_mw:,.6g} MW. To read it from a column, map that with "
                'columns = { demand = "…" }.'
            )
    return found._replace(values=_in_usual_order(table, wanted, found.origin))


def _in_usual_order(table: pd.DataFrame, wanted: Wanted, origin: Origin) -> pd.DataFrame:
    """With one form of demand: a total, or a column for each bus."""
    table, by_bus = with_demand(table, wanted.names, origin), bus_columns(table, wanted.names)
    if by_bus and "demand" in table:
        check_total(table["demand"], table[by_bus], origin)
    order = ["time", *(by_bus or ["demand"]), *wanted.names, *filter(wanted.changes, table)]
    order += filter(wanted.is_member, table)
    return table[[name for name in dict.fromkeys(order) if name in table]]


def _complete_rows(table: pd.DataFrame, origin: Origin, wanted: Wanted) -> pd.DataFrame:
    empty = table.drop(columns=list(filter(wanted.changes, table))).isna()
    gaps = empty.any(axis=1).to_numpy()
    if not gaps.any():
        return table
    counts = empty.sum().sort_values(ascending=False, kind="stable")
    columns = listing((f"{name}: {count:,}" for name, count in counts.items() if count), 4)
    if gaps.all():
        raise InputError(
            f"{origin.name}: every row has an empty cell ({columns}). Fill them in. If they are "
            "formulas, open the workbook in Excel and save it, so that it holds their values."
        )
    warn(
        f"{origin.name}: left out {gaps.sum():,} of {len(table):,} rows for empty cells "
        f"({columns}), in {origin.rows(table.index[gaps])}."
    )
    return table[~gaps]


def _note_repeated_times(parts: Sequence[Part]) -> None:
    for part in parts:
        wall = part.values.time.dropna().dt.floor("s")
        if len(again := wall[wall.duplicated()]):
            warn(
                f"{part.origin.name}: a time occurs again in {part.origin.rows(again.index)}, "
                f"first {again.iloc[0]}, as when clocks go back. All those rows are kept, in their "
                'order. With timezone = "Europe/Berlin" or the like, each gets its own time.'
            )


def _read(found: Joined, parts: Sequence[Part], wanted: Wanted) -> validation.Read:
    issued = issue_times(parts)
    if issued is not None:
        starts = pd.DatetimeIndex(found.values.time.dropna()).floor("s")
        issued = by_period(issued, starts, found.averaged_minutes)
    unread = set()
    if wanted.grid is None:
        used = [name for part in parts for name in wanted.mapped_from(part.source)]
        unread = {key_of(cell) for part in parts for cell in part.header}
        unread -= {key_of(name) for name in (*wanted.names, *wanted.ignored, *used)}
    provenance = Provenance(issued, frozenset(filter(looks_like_a_change, unread)))
    notes = [note for part in parts for note in part.notes]
    faults = [fault for part in parts for fault in part.faults]
    return validation.Read(found.origin, found.origins, notes, faults, provenance)


def _numbered(history: History, origin: Origin) -> History:
    """Until here, the periods of joined files go by their times, which messages name."""
    if origin.unit != "period":
        return history
    return with_table(history, history.table.reset_index(drop=True))


def _in_zone(
    table: pd.DataFrame, parts: Sequence[Part], sources: Sequence[Source], timezone: str | None
) -> pd.DataFrame:
    """Times are shown in a zone that was declared. One that was only read is kept beside UTC."""
    if "time" not in table:
        return table
    times = table.time.dt.floor("s")
    declared = timezone or next((source.timezone for source in sources if source.timezone), None)
    if declared is not None:
        times = times.dt.tz_convert(zone(declared))
    table = table.assign(time=times)
    written = next((part.zone for part in parts if part.zone not in (None, "UTC")), None)
    if declared is None and written is not None:
        table.attrs[LOCAL_ZONE] = written
    if not all(part.has_clock for part in parts):
        table.attrs[DATES_ONLY] = True
    if any(source.issued for source in sources):
        table.attrs[ISSUED] = True
    return table
