"""From one source, or several, to a checked `History`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from cases.histories.checks import plausibility
from cases.histories.checks.agreement import note_disagreements
from cases.histories.checks.repeats import note_repeats
from cases.histories.demand import has_demand, with_one_demand
from cases.histories.header import Wanted, check_keys, missing_column, wanted_of
from cases.histories.joining import Joined, joined
from cases.histories.matching import read_like
from cases.histories.one_file import Part, read_part
from cases.histories.opening import check_size, open_table
from cases.histories.source import Source, as_sources, files_of, names_in
from cases.histories.table import Origin, Table, check_length
from pomodel import Resource, System, checks
from pomodel.errors import InputError, listing, warn
from training import History
from training.data.history import DATES_ONLY, LOCAL_ZONE
from training.data.zones import zone

_CALM_HISTORY_ROWS = 23
_CALM_CONTEXT_ROWS = 1_000
"""So many rows may all be below 1 MW before that counts as the wrong unit."""


class Site(NamedTuple):
    """What a table is read for. `demand_mw` stands in if it has no demand."""

    resources: Sequence[Resource]
    covariates: Sequence[str]
    buses: Sequence[str] | None
    demand_mw: float | None = None


class Reading(NamedTuple):
    """A history, with the files that it was read from and the number of periods left out."""

    history: History
    parts: list[Part]
    dropped: int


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
        source: A CSV file, an Excel workbook, a DataFrame, a `Source` or a dict of its fields, or a
            list of those. Several sources are joined on time.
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
    return history_of(sources, site_of(resources, covariates, buses), timezone).history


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
        like: The sources of a history, such as `study.sources`. Each file is then read in the way
            of the sources whose columns it has.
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
        as_sources(source, **options), site_of(resources, covariates, buses), mapping, actuals
    )


def site_of(
    resources: Sequence[Resource] | System, covariates: Sequence[str], buses: Sequence[str] | None
) -> Site:
    if not isinstance(resources, System):
        call = 'read_history("history.csv", system)'
        checks.instance(resources, (System, Sequence), "resources", call)
        for resource in resources:
            checks.instance(resource, Resource, "Each resource", call)
        return Site(resources, covariates, buses)
    demand = resources.network.buses.demand_mw
    return Site(resources.resources, covariates, buses or list(demand.index), float(demand.sum()))


def history_of(sources: Sequence[Source], site: Site, timezone: str | None) -> Reading:
    kinds = ("forecast", "actual")
    wanted = wanted_of(site.resources, kinds, site.covariates, site.buses)
    check_keys(sources, wanted)
    mapped = [name for source in sources for name in source.columns]
    parts = _parts(_opened(sources, wanted), replace(wanted, mapped=mapped))
    found = _combined(parts, sources, wanted, site)
    table = _complete_rows(found.values, found.origin)
    if "time" in table:
        table = table.sort_values("time", kind="stable", key=lambda time: time.dt.floor("s"))
        _note_repeated_times(parts)
    history = _checked(found._replace(values=table), parts, site, kinds, _CALM_HISTORY_ROWS)
    history = _in_zone(history, parts, sources, timezone)
    note_repeats(history.table, history.resources, found.origin)
    if not parts[0].repeated:
        note_disagreements(history.table, site.resources)
    return Reading(history, parts, found.periods - len(history))


def contexts_of(
    sources: Sequence[Source], site: Site, mapping: Sequence[Source], actuals: bool = False
) -> History:
    """With `actuals`, those are read too where there are any."""
    kinds = ("forecast", "actual") if actuals else ("forecast",)
    optional = [f"{resource.name}_actual" for resource in site.resources if actuals]
    wanted = replace(
        wanted_of(site.resources, kinds, site.covariates, site.buses), optional=optional
    )
    opened = _opened(sources, wanted)
    if mapping:
        check_size([file for source in sources for file in files_of(source)])
        opened = iter([pair for source in sources for pair in read_like(source, mapping, wanted)])
    pairs = list(opened)
    used = [source for _, source in pairs]
    parts = _parts(pairs, replace(wanted, mapped=[name for s in used for name in s.columns]))
    found = _combined(parts, used, wanted, site, mapping)
    table = found.values.drop(columns=optional, errors="ignore")
    for row, cells in table[table.isna().any(axis=1)].head(1).iterrows():
        raise InputError(
            f"{found.origin.at(row)} has no value for {listing(cells.index[cells.isna()])}. "
            "Every context needs one; fill it in or remove the row."
        )
    if parts[0].repeated and not parts[0].has_clock:
        warn(parts[0].repeated)
    history = _checked(found, parts, site, kinds, _CALM_CONTEXT_ROWS)
    return _in_zone(history, parts, [*used, *mapping], None)


def _opened(sources: Sequence[Source], wanted: Wanted) -> Iterator[tuple[Table, Source]]:
    """One at a time, so that only one file's text is held."""
    files = [files_of(source) for source in sources]
    check_size([file for each in files for file in each])
    for source, each in zip(sources, files, strict=True):
        needed = [theirs for ours, theirs in source.columns.items() if wanted.includes(ours)]
        theirs = [name for names in (*needed, source.time) for name in names_in(names)]
        if needed or not source.columns:
            for file in each:
                yield open_table(file, replace(wanted, theirs=theirs), source.sheet), source


def _parts(opened: Iterable[tuple[Table, Source]], wanted: Wanted) -> list[Part]:
    parts, rows = [], dict[int, int]()
    for table, source in opened:
        rows[id(source)] = rows.get(id(source), 0) + table.rows
        check_length(rows[id(source)], source.name)
        parts.append(read_part(table, source, wanted))
    return parts


def _combined(
    parts: list[Part],
    sources: Sequence[Source],
    wanted: Wanted,
    site: Site,
    mapping: Sequence[Source] = (),
) -> Joined:
    """The joined table, with every column that is wanted."""
    columns = [name for part in parts for name in part.values]
    headers = {part.place: part.header for part in parts}
    lacking = [name for name in wanted.names if name not in [*columns, *wanted.optional]]
    if not lacking and not has_demand(columns, wanted) and site.demand_mw is None:
        lacking = ["demand"]
    if lacking:
        raise missing_column(lacking, headers, wanted, [*mapping, *sources])
    for part in parts:
        if not len(part.values.columns):
            raise InputError(
                f"{part.place}: none of its columns is used. Map some with columns = {{ … }}, or "
                f"leave the file out. The columns are: {listing(part.header, 30)}."
            )
    minutes = max(source.step_minutes or 0 for source in sources)
    found = joined(parts, round(60 * minutes) or None, wanted.optional)
    table = found.values
    if not has_demand(columns, wanted):
        table = table.assign(demand=site.demand_mw)
        if site.demand_mw:
            warn(
                f"{found.origin.name}: there is no column 'demand', so every period has the "
                f"network's, {site.demand_mw:,.6g} MW. To read it from a column, map that with "
                'columns = { demand = "…" }.'
            )
    return found._replace(values=with_one_demand(table, wanted, found.origin))


def _complete_rows(table: pd.DataFrame, origin: Origin) -> pd.DataFrame:
    empty = table.isna()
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
        if part.repeated:
            warn(f"{part.repeated} As it is, all those rows are pooled as one series.")
        elif len(again := wall[wall.duplicated()]):
            warn(
                f"{part.origin.name}: a time occurs again in {part.origin.rows(again.index)}, "
                f"first {again.iloc[0]}, as when clocks go back. All those rows are kept, in their "
                'order. With timezone = "Europe/Berlin" or the like, each gets its own time.'
            )


def _checked(
    found: Joined, parts: Sequence[Part], site: Site, kinds: Sequence[str], calm_rows: int
) -> History:
    table = found.values.copy()
    for resource in site.resources:
        for column in table.columns.intersection([f"{resource.name}_{kind}" for kind in kinds]):
            origin = found.origins[column]
            plausibility.check_not_per_unit(table[column], resource, origin, calm_rows)
            table[column] = plausibility.within_capacity(table[column], resource, origin)
    for note in (note for part in parts for note in part.notes):
        warn(note)
    if found.origin.unit == "period":
        table = table.reset_index(drop=True)
    return History(table, [resource.name for resource in site.resources], site.covariates)


def _in_zone(
    history: History, parts: Sequence[Part], sources: Sequence[Source], timezone: str | None
) -> History:
    """Times are shown in a zone that was declared. One that was only read is kept beside UTC."""
    table = history.table
    if "time" not in table:
        return history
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
    return History(table, history.resources, history.covariates)
