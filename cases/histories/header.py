"""Which column of a file holds what."""

import difflib
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from cases.histories.source import Source, as_list
from cases.histories.table import Table
from pomodel.errors import InputError, listing, unknown, warn
from pomodel.network.changes import Columns, looks_like_a_change
from training.data.demand import ACTUAL_DEMAND, FORECAST_DEMAND
from training.data.ensembles import is_member

Cells = dict[int, str]
"""Some cells of a header, by their positions."""

_NOT_BUSES = {"forecast", "actual", "total", "note", "notes", "comment", "unit", "source"}


@dataclass(frozen=True)
class Wanted:
    """The columns to read.

    Attributes:
        names: Those that must be there, besides the demand.
        buses: The buses that may have a column of demand; None if they are not known.
        members: Patterns for the columns of ensemble members.
        grid: The columns that can change the grid, if the network is known.
        ignored: Columns that are not read, even if they are named like a change of the grid.
        optional: Those of `names` that may be missing or empty.
        is_history: Whether each period has one row. Contexts may repeat a period.
        mapped: Those of our columns that some source maps, and that no file has by our name.
        theirs: The names that a source gives for the columns of its file.
    """

    names: Sequence[str]
    buses: Sequence[str] | None
    members: Sequence[str] = ()
    grid: Columns | None = None
    ignored: Sequence[str] = ()
    optional: Sequence[str] = ()
    is_history: bool = False
    mapped: Sequence[str] = ()
    theirs: Sequence[str] = ()

    def includes(self, name: str) -> bool:
        """Whether this is the name of a column that is read."""
        if name in self.names or self.is_demand(name):
            return True
        return self.is_change(name) or self.is_member(name)

    def is_demand(self, name: str) -> bool:
        if name in ("demand", FORECAST_DEMAND):
            return True
        bus = name.removeprefix("demand_")
        return bus != name and (self.buses is None or bus in self.buses)

    def is_member(self, name: str) -> bool:
        return name not in self.names and is_member(name, self.members)

    def is_change(self, name: str) -> bool:
        if self.grid is None or name in self.names or name in self.ignored:
            return False
        return name in self.grid.places

    def mapped_from(self, source: Source) -> list[str]:
        """The file's names for the wanted columns that this source maps."""
        names = []
        for ours, theirs in source.columns.items():
            if self.includes(ours):
                names += as_list(theirs)
        return names

    def score(self, cells: Sequence[str]) -> int:
        """How many of the wanted columns a row names. Demand counts once."""
        keys = set(map(key_of, cells))
        has_demand = any(key.partition("_")[0] == "demand" for key in keys - self._our_keys)
        return len(keys & {"time", *self._our_keys, *self._their_keys}) + has_demand

    @property
    def full_score(self) -> int:
        """The score of a row that names every column, the time and the demand."""
        return len(self._our_keys) + len(self._their_keys) + 2

    def all_in(self, cells: Sequence[str]) -> bool:
        """Whether a row names all columns that its source maps, or else all of ours."""
        return (self._their_keys or self._our_keys) <= set(map(key_of, cells))

    @cached_property
    def _our_keys(self) -> set[str]:
        return set(map(key_of, self.names))

    @cached_property
    def _their_keys(self) -> set[str]:
        return set(map(key_of, self.theirs))


def key_of(name: str) -> str:
    """A name without what typing and spreadsheets vary: case, spaces, an escape, '(MW)'."""
    text = unicodedata.normalize("NFKC", name[:500]).replace("\u200b", "").replace("\ufeff", "")
    text = re.sub(r"^'(?=[=+\-@])|[(\[]mw[)\]]$", "", text.strip().casefold())
    return re.sub(r"[\s_]+", "_", text.strip())


def check_keys(source: Source, wanted: Wanted) -> None:
    """Refuse a key of `columns` or `scale` that is none of our columns."""
    changes = wanted.grid.places if wanted.grid else ()
    for key, table in (("columns", source.columns), ("scale", source.scale)):
        for name in table:
            if not wanted.includes(name):
                known = ["demand", *wanted.names, *changes]
                raise unknown("key", name, known, f"{source.name}, {key}")


def locate_columns(table: Table, source: Source, wanted: Wanted) -> dict[str, list[int]]:
    """For each of our columns that the table has, the positions of the columns to add up."""
    found = {}
    unmapped = dict(enumerate(table.header))
    for ours, theirs in source.columns.items():
        if wanted.includes(ours):
            found[ours] = required_positions(table, as_list(theirs))
            unmapped = _without(unmapped, found[ours])
    for name, position in _locate_our_names(unmapped, wanted, table.place).items():
        if name not in wanted.mapped:
            found[name] = [position]
    for name in source.scale:
        if found and wanted.includes(name) and name not in found:
            raise InputError(
                f"{table.place}: scale has {name!r}, which is not read from this file."
            )
    return found


def required_positions(table: Table, names: Sequence[str]) -> list[int]:
    """The positions of columns that the table must have."""
    found = find_positions(dict(enumerate(table.header)), names, table.place)
    for name in names:
        if name not in found:
            raise InputError(_describe_missing(name, {table.place: table.header}, ()))
    return list(found.values())


def find_positions(cells: Cells, names: Sequence[str], place: str) -> dict[str, int]:
    """The position of each name that is there.

    Case and spaces do not matter, except between names that differ in nothing else.
    """
    positions: dict[str, list[int]] = {}
    for position, cell in cells.items():
        positions.setdefault(key_of(cell), []).append(position)
    keys = {name: key_of(name) for name in names}
    names_by_key = Counter(keys.values())
    found = {}
    for name, key in keys.items():
        matches = positions.get(key, [])
        if names_by_key[key] > 1:
            matches = [k for k in matches if cells[k].strip() in (name, f"'{name}")]
        if len(matches) > 1:
            raise InputError(
                f"{place}: the column {name!r} appears more than once, as columns "
                f"{listing(k + 1 for k in matches)}. Remove or rename all but one."
            )
        if matches:
            found[name] = matches[0]
    return found


def _without(cells: Cells, positions: Iterable[int]) -> Cells:
    taken = set(positions)
    return {position: cell for position, cell in cells.items() if position not in taken}


def _locate_our_names(cells: Cells, wanted: Wanted, place: str) -> dict[str, int]:
    """The position of each column that has one of our names."""
    found = find_positions(cells, ["demand", *wanted.names], place)
    members = [cell.strip() for cell in cells.values() if wanted.is_member(cell.strip())]
    found |= find_positions(cells, members, place)
    others = _without(cells, found.values())
    has_total = "demand" in found or "demand" in wanted.mapped
    by_bus = _locate_buses(others, has_total, wanted.buses, place)
    for bus in wanted.buses or ():
        if by_bus and f"demand_{bus}" in found:
            raise InputError(f"{place}: demand_{bus} is a bus's demand, so it is no covariate.")
    if not (by_bus or has_total):
        found |= find_positions(cells, [FORECAST_DEMAND], place)
    changes = _locate_changes(_without(others, by_bus.values()), wanted, place)
    return by_bus | found | changes


def _locate_changes(cells: Cells, wanted: Wanted, place: str) -> dict[str, int]:
    """The position of each column that changes the grid."""
    skipped = {"", *map(key_of, wanted.ignored), *map(key_of, wanted.theirs)}
    cells = {k: cell for k, cell in cells.items() if key_of(cell) not in skipped}
    if wanted.grid is None:
        unread = [cell for cell in cells.values() if looks_like_a_change(cell.strip())]
        if unread:
            warn(f"{place}: {listing(unread)} is not read, since no network is given.")
        return {}
    found = {}
    # A large network has so many possible columns that they are only listed if one is there.
    if any(looks_like_a_change(key_of(cell)) for cell in cells.values()):
        found = find_positions(cells, list(filter(wanted.is_change, wanted.grid.places)), place)
    wanted.grid.check(list(_without(cells, found.values()).values()), place)
    return found


def _locate_buses(
    cells: Cells, has_total: bool, buses: Sequence[str] | None, place: str
) -> dict[str, int]:
    """The position of each column demand_<bus>. A mistyped bus is refused."""
    cells = {k: cell for k, cell in cells.items() if key_of(cell).startswith("demand_")}
    if not cells:
        return {}
    if buses is None:
        buses = _guess_buses([_bus_in(cell) for cell in cells.values()], has_total)
    found = find_positions(cells, [f"demand_{bus}" for bus in buses], place)
    unread = list(_without(cells, found.values()).values())
    for cell in unread:
        name = _bus_in(cell)
        if name.isdecimal() or (not has_total and _looks_like_a_bus(name, buses)):
            error = unknown("bus", name, buses, f"{place}, column {cell.strip()!r}")
            raise InputError(f"{error} Correct the column's name, or remove the column.")
    unread = [cell for cell in unread if key_of(cell) != ACTUAL_DEMAND]  # It has its own warning.
    if unread and found:
        warn(f"{place}: ignored {listing(unread)}, as no bus has that name.")
    return found


def _bus_in(cell: str) -> str:
    """The bus in a name such as 'Demand North (MW)'."""
    return re.sub(r"(?i)^\W*demand[\s_]+|[(\[]mw[)\]]$", "", cell.strip()).strip()


def _guess_buses(suffixes: Sequence[str], has_total: bool) -> list[str]:
    """Without a network, words count as buses only if there is no total and no numbered bus."""
    numbers = [suffix for suffix in suffixes if suffix.isdecimal()]
    if numbers or has_total:
        return numbers
    return [suffix for suffix in suffixes if suffix and key_of(suffix) not in _NOT_BUSES]


def _looks_like_a_bus(name: str, buses: Sequence[str]) -> bool:
    if key_of(name) in _NOT_BUSES:
        return False
    are_numbered = all(bus.isdecimal() for bus in buses)
    return not are_numbered or any(character.isdigit() for character in name)


def missing_column(
    names: Sequence[str],
    headers: Mapping[str, Sequence[str]],
    wanted: Wanted,
    sources: Sequence[Source],
) -> InputError:
    """The error for columns that no file has, with the lines of a study that would map them."""
    finding = _describe_missing(names[0], headers, wanted.names)
    for source in sources:
        if names[0] in source.columns:
            theirs = listing(map(repr, as_list(source.columns[names[0]])))
            return InputError(
                f"{finding} In the history it came from {theirs} of {source.name}. Give such a "
                "file too."
            )
    if names == ["demand"]:
        finding += " Give the total in MW, or a column demand_<bus> for each bus."
        if wanted.grid is None and not wanted.is_history:
            finding += " If the network supplies the demand, give --study, or in Python the system."
    entries = ", ".join(f'{_toml_key(name)} = "…"' for name in names[:4])
    file = json.dumps(Path(sources[-1].name).name, ensure_ascii=False)
    return InputError(
        f"{finding} To read it from a column of another name, add this to the study, with that "
        f"name for the dots:\n\n  [[history]]\n  file = {file}\n  columns = {{ {entries} }}"
    )


def _describe_missing(name: str, headers: Mapping[str, Sequence[str]], ours: Sequence[str]) -> str:
    """Sentences that name a missing column, the nearest one that is not `ours`, and all others."""
    cells = [cell.strip() for header in headers.values() for cell in header]
    our_keys = {"time", *map(key_of, ours)}
    candidates = {key_of(cell): cell for cell in cells if key_of(cell) not in our_keys}
    text = f"{listing(headers, 3)}: the column {name!r} is missing."
    for key in difflib.get_close_matches(key_of(name), candidates, n=1):
        text += f" The nearest is {candidates[key]!r}."
    distinct = filter(None, dict.fromkeys(cells))
    shown = [cell if cell.isidentifier() else repr(cell[:100]) for cell in distinct]
    return f"{text} The columns are: {listing(shown, 40)}."


def _toml_key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name, ensure_ascii=False)
