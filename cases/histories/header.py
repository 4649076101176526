"""Which column of a file holds what."""

import difflib
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from cases.histories.source import Source, names_in
from cases.histories.table import Table
from pomodel import Resource
from pomodel.errors import InputError, listing, unknown, warn
from pomodel.network.changes import Columns, looks_like_a_change
from pomodel.network.network import label
from training.data.checks.demand import ACTUAL_DEMAND, FORECAST_DEMAND
from training.data.ensembles import is_member

_NOT_BUSES = {"forecast", "actual", "total", "note", "notes", "comment", "unit", "source"}


@dataclass(frozen=True)
class Wanted:
    """The columns that must be there besides demand, and the buses that may have one.

    `mapped` has those of ours that some source maps, and `theirs` a file's names for them.
    Of `names`, the `optional` ones may be missing or empty. So may the columns that change the
    `grid`, if the network is known. The `ignored` ones are not read, whatever their names. Any
    column that matches one of the patterns `members` is read. A table that `is_history` has one
    row for each period, while contexts may repeat one.
    """

    names: Sequence[str]
    buses: Sequence[str] | None
    mapped: Sequence[str] = ()
    theirs: Sequence[str] = ()
    optional: Sequence[str] = ()
    grid: Columns | None = None
    ignored: Sequence[str] = ()
    members: Sequence[str] = ()
    is_history: bool = False

    @cached_property
    def keys(self) -> set[str]:
        return {key_of(name) for name in self.names}

    def includes(self, name: str) -> bool:
        bus = name.removeprefix("demand_")
        is_of_a_bus = bus != name and (self.buses is None or bus in self.buses)
        return (
            name in ("demand", FORECAST_DEMAND)
            or name in self.names
            or is_of_a_bus
            or self.changes(name)
            or self.is_member(name)
        )

    def is_member(self, name: str) -> bool:
        return name not in self.names and is_member(name, self.members)

    def changes(self, name: str) -> bool:
        is_other = name in self.names or name in self.ignored
        return self.grid is not None and name in self.grid.places and not is_other

    def mapped_from(self, source: Source) -> list[str]:
        """The file's names for the wanted columns that this source maps."""
        needed = (theirs for ours, theirs in source.columns.items() if self.includes(ours))
        return [name for theirs in needed for name in names_in(theirs)]

    def score(self, cells: Sequence[str]) -> int:
        """How many of the wanted columns a row names. Demand counts once."""
        keys = {key_of(cell) for cell in cells}
        demand = any(key.partition("_")[0] == "demand" for key in keys - self.keys)
        return len(keys & {*self.keys, "time", *map(key_of, self.theirs)}) + demand

    def all_in(self, cells: Sequence[str]) -> bool:
        return (set(map(key_of, self.theirs)) or self.keys) <= {key_of(cell) for cell in cells}


def wanted_of(
    resources: Sequence[Resource],
    kinds: Sequence[str],
    covariates: Sequence[str],
    buses: Sequence[str] | None,
) -> Wanted:
    if isinstance(covariates, str) or not all(isinstance(c, str) and c.strip() for c in covariates):
        raise InputError(f"covariates must be a list of column names, not {covariates!r}.")
    for name in {"time", "demand"}.intersection(covariates):
        raise InputError(f"{name!r} is always read, so remove it from the covariates.")
    columns = [*(f"{each.name}_{kind}" for each in resources for kind in kinds), *covariates]
    columns += [name for each in resources for _, name in each.quantiles]
    labels = None if buses is None else [label(bus) for bus in buses]
    patterns = [each.members for each in resources if each.members]
    return Wanted(list(dict.fromkeys(columns)), labels, members=patterns)


def check_keys(sources: Sequence[Source], wanted: Wanted) -> None:
    """A mistyped key of `columns` or `scale` must not be ignored."""
    for source in sources:
        for key, table in (("columns", source.columns), ("scale", source.scale)):
            for name in table:
                if not wanted.includes(name):
                    known = ["demand", *wanted.names, *(wanted.grid.places if wanted.grid else ())]
                    raise unknown("key", name, known, f"{source.name}, {key}")


def mapped_columns(table: Table, source: Source, wanted: Wanted) -> dict[str, list[int]]:
    """The positions to sum for each of our columns here. Those not mapped go by our names."""
    ours = {}
    for name, theirs in source.columns.items():
        if wanted.includes(name):
            ours[name] = list(positions(table, names_in(theirs), required=True).values())
    taken = {k for places in ours.values() for k in places}
    header = ["" if k in taken else cell for k, cell in enumerate(table.header)]
    own = _locate(header, wanted, table.place)
    ours |= {name: [k] for name, k in own.items() if name not in wanted.mapped}
    for name in source.scale:
        if ours and wanted.includes(name) and name not in ours:
            raise InputError(
                f"{table.place}: scale has {name!r}, which is not read from this file."
            )
    return ours


def positions(table: Table, names: Sequence[str], required: bool = False) -> dict[str, int]:
    found = _positions(table.header, names, table.place)
    for name in names:
        if required and name not in found:
            raise InputError(_lacks(name, {table.place: table.header}, ()))
    return found


def missing_column(
    names: Sequence[str],
    headers: Mapping[str, Sequence[str]],
    wanted: Wanted,
    sources: Sequence[Source],
) -> InputError:
    """Lists each file's own columns, and the lines of a study that would map them to `names`."""
    for source in sources:
        if names[0] in source.columns:
            return InputError(
                f"{_lacks(names[0], headers, wanted.names)} In the history it came from "
                f"{listing(map(repr, names_in(source.columns[names[0]])))} of {source.name}. Give "
                "such a file too."
            )
    entries = ", ".join(f'{_toml_key(name)} = "…"' for name in names[:4])
    file = json.dumps(Path(sources[-1].name).name, ensure_ascii=False)
    advice = ""
    if names == ["demand"]:
        advice = "Give the total in MW, or a column demand_<bus> for each bus. "
        if wanted.grid is None and not wanted.is_history:
            advice += "If the network supplies the demand, give --study, or in Python the system. "
    return InputError(
        f"{_lacks(names[0], headers, wanted.names)} {advice}To read it from a column of another "
        f"name, add this to the study, with that name for the dots:\n\n  [[history]]\n"
        f"  file = {file}\n  columns = {{ {entries} }}"
    )


def _lacks(name: str, headers: Mapping[str, Sequence[str]], ours: Sequence[str]) -> str:
    known = {key_of(each) for each in ("time", *ours)}
    cells = [cell.strip() for header in headers.values() for cell in header]
    spelled = {key_of(cell): cell for cell in cells if key_of(cell) not in known}
    near = difflib.get_close_matches(key_of(name), spelled, n=1)
    text = f"{listing(headers, 3)}: the column {name!r} is missing."
    text += f" The nearest is {spelled[near[0]]!r}." if near else ""
    shown = (
        cell if cell.isidentifier() else repr(cell[:100]) for cell in dict.fromkeys(cells) if cell
    )
    return f"{text} The columns are: {listing(shown, 40)}."


def _toml_key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name, ensure_ascii=False)


def _locate(header: Sequence[str], wanted: Wanted, where: str) -> dict[str, int]:
    """The position of each column that has one of our names."""
    found = _positions(header, ["demand", *wanted.names], where)
    members = [cell.strip() for cell in header if wanted.is_member(cell.strip())]
    found |= _positions(header, members, where)
    others = {k: cell for k, cell in enumerate(header) if k not in found.values() and cell.strip()}
    has_total = "demand" in found or "demand" in wanted.mapped
    by_bus = _bus_columns(others, has_total, wanted.buses, where)
    for bus in wanted.buses or ():
        if by_bus and f"demand_{bus}" in found:
            raise InputError(f"{where}: demand_{bus} is a bus's demand, so it is no covariate.")
    if not (by_bus or has_total):
        found |= _positions(header, [FORECAST_DEMAND], where)
    rest = {k: others[k] for k in others.keys() - by_bus.values()}
    return by_bus | found | _change_columns(rest, wanted, where)


def _change_columns(cells: dict[int, str], wanted: Wanted, where: str) -> dict[str, int]:
    skipped = {key_of(name) for name in (*wanted.ignored, *wanted.theirs)}
    cells = {k: cell for k, cell in sorted(cells.items()) if key_of(cell) not in skipped}
    if wanted.grid is None:
        if names := [cell for cell in cells.values() if looks_like_a_change(cell.strip())]:
            warn(f"{where}: {listing(names)} is not read, since no network is given.")
        return {}
    header = [cells.get(k, "") for k in range(max(cells, default=-1) + 1)]
    has_any = any(looks_like_a_change(key_of(cell)) for cell in header)
    found = (
        _positions(header, [*filter(wanted.changes, wanted.grid.places)], where) if has_any else {}
    )
    wanted.grid.check([cells[k] for k in cells if k not in found.values()], where)
    return found


def key_of(name: str) -> str:
    """A name without what typing and spreadsheets vary: case, spaces, an escape, '(MW)'."""
    text = unicodedata.normalize("NFKC", name[:500]).replace("\u200b", "").replace("\ufeff", "")
    text = re.sub(r"^'(?=[=+\-@])|[(\[]mw[)\]]$", "", text.strip().casefold())
    return re.sub(r"[\s_]+", "_", text.strip())


def _positions(header: Sequence[str], names: Sequence[str], where: str) -> dict[str, int]:
    """Names that differ only in case or spaces must be spelled exactly; others need not."""
    places: dict[str, list[int]] = {}
    for k, cell in enumerate(header):
        places.setdefault(key_of(cell), []).append(k)
    alike, found = Counter(map(key_of, set(names))), {}
    for name in names:
        matches = places.get(key_of(name), [])
        if alike[key_of(name)] > 1:
            matches = [k for k in matches if header[k].strip() in (name, f"'{name}")]
        if len(matches) > 1:
            raise InputError(
                f"{where}: the column {name!r} appears more than once, as columns "
                f"{listing(k + 1 for k in matches)}. Remove or rename all but one."
            )
        if matches:
            found[name] = matches[0]
    return found


def _bus_columns(
    others: dict[int, str], has_total: bool, buses: Sequence[str] | None, where: str
) -> dict[str, int]:
    """The demand_<bus> columns. A mistyped bus must not pass for a column to ignore."""
    suffixes = {
        k: re.sub(r"(?i)^\W*demand[\s_]+|[(\[]mw[)\]]$", "", cell.strip()).strip()
        for k, cell in others.items()
        if key_of(cell).startswith("demand_")
    }
    if buses is None:
        names = [name for name in suffixes.values() if name and key_of(name) not in _NOT_BUSES]
        numbered = has_total or any(name.isdecimal() for name in names)
        buses = [name for name in names if name.isdecimal() or not numbered]
    header = [others[k] if k in suffixes else "" for k in range(max(suffixes, default=-1) + 1)]
    found = _positions(header, [f"demand_{bus}" for bus in buses], where) if suffixes else {}
    taken = set(found.values())
    ignored = [k for k in suffixes if k not in taken]
    for k in ignored:
        name = suffixes[k]
        mistyped = not has_total and key_of(name) not in _NOT_BUSES and _like_bus(name, buses)
        if name.isdecimal() or mistyped:
            error = unknown("bus", name, buses, f"{where}, column {others[k].strip()!r}")
            raise InputError(f"{error} Correct the column's name, or remove the column.")
    ignored = [k for k in ignored if key_of(others[k]) != ACTUAL_DEMAND]  # It has its own note.
    if ignored and found:
        warn(f"{where}: ignored {listing(others[k] for k in ignored)}, as no bus has that name.")
    return found


def _like_bus(name: str, buses: Sequence[str]) -> bool:
    named = not all(bus.isdecimal() for bus in buses)
    return named or any(character.isdigit() for character in name)
