"""Which column of a file holds what."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from pomodel.errors import InputError, listing, unknown, warn

_NOT_BUSES = {"forecast", "actual", "total", "note", "notes", "comment", "unit", "source"}
_TIME_LIKE = {"date", "datetime", "date_time", "timestamp", "time_utc", "utc", "datum", "zeit"}


@dataclass(frozen=True)
class Wanted:
    """The columns that must be there besides demand, and the buses that may have one."""

    names: Sequence[str]
    buses: Sequence[str] | None

    @cached_property
    def keys(self) -> set[str]:
        return {_key(name) for name in self.names}

    def score(self, cells: Sequence[str]) -> int:
        """How many of the wanted columns a row names. Demand counts once."""
        keys = {_key(cell) for cell in cells}
        demand = any(key.partition("_")[0] == "demand" for key in keys - self.keys)
        return len(keys & (self.keys | {"time"})) + demand

    def all_in(self, cells: Sequence[str]) -> bool:
        return self.keys <= {_key(cell) for cell in cells}


def locate(header: Sequence[str], wanted: Wanted, where: str) -> dict[str, int]:
    """The position of each column to read, by canonical name and in canonical order."""
    found = _positions(header, ["time", "demand", *wanted.names], where)
    others = {k: cell for k, cell in enumerate(header) if k not in found.values() and cell.strip()}
    for name in wanted.names:
        if name not in found:
            raise _missing(name, header, list(others.values()), where)
    by_bus = _bus_columns(others, "demand" in found, wanted.buses, where)
    if not by_bus and "demand" not in found:
        error = _missing("demand", header, list(others.values()), where)
        raise InputError(f"{error} Give the total in MW, or a column demand_<bus> for each bus.")
    for bus in (wanted.buses or ()) if by_bus else ():
        if f"demand_{bus}" in found:
            raise InputError(f"{where}: demand_{bus} is a bus's demand, so it is no covariate.")
    like_time = [cell for cell in others.values() if _key(cell) in _TIME_LIKE]
    if like_time and "time" not in found:
        warn(
            f"{where}: no column is named 'time', so the rows are taken in their order and "
            f"without dates. If {like_time[0]!r} holds the times, rename it to 'time'."
        )
    first = {name: found[name] for name in ("time", "demand") if name in found}
    return first | by_bus | found


def _key(name: str) -> str:
    """A name without what typing and spreadsheets vary: case, spaces, an escape, '(MW)'."""
    text = unicodedata.normalize("NFKC", name[:500]).replace("\u200b", "").replace("\ufeff", "")
    text = re.sub(r"^'(?=[=+\-@])|[(\[]mw[)\]]$", "", text.strip().casefold())
    return re.sub(r"[\s_]+", "_", text.strip())


def _positions(header: Sequence[str], names: Sequence[str], where: str) -> dict[str, int]:
    """Names that differ only in case or spaces must be spelled exactly; others need not."""
    places: dict[str, list[int]] = {}
    for k, cell in enumerate(header):
        places.setdefault(_key(cell), []).append(k)
    alike, found = Counter(map(_key, set(names))), {}
    for name in names:
        matches = places.get(_key(name), [])
        if alike[_key(name)] > 1:
            matches = [k for k in matches if header[k].strip() in (name, f"'{name}")]
        if len(matches) > 1:
            raise InputError(
                f"{where}: the column {name!r} appears more than once, as columns "
                f"{listing(k + 1 for k in matches)}. Remove or rename all but one."
            )
        if matches:
            found[name] = matches[0]
    return found


def _missing(name: str, header: Sequence[str], others: Sequence[str], where: str) -> InputError:
    spelled = {_key(cell): cell.strip() for cell in others}
    near = difflib.get_close_matches(_key(name), spelled, n=1)
    if near:
        hint = f"The nearest is {spelled[near[0]]!r}; rename it if that is the one."
    else:
        hint = f"The columns are: {listing((cell.strip()[:40] for cell in header), 12)}."
    return InputError(f"{where}: the column {name!r} is missing. {hint}")


def _bus_columns(
    others: dict[int, str], has_total: bool, buses: Sequence[str] | None, where: str
) -> dict[str, int]:
    """The demand_<bus> columns. A mistyped bus must not pass for a column to ignore."""
    suffixes = {
        k: re.sub(r"(?i)^\W*demand[\s_]+|[(\[]mw[)\]]$", "", cell.strip()).strip()
        for k, cell in others.items()
        if _key(cell).startswith("demand_")
    }
    if buses is None:
        names = [name for name in suffixes.values() if name and _key(name) not in _NOT_BUSES]
        numbered = has_total or any(name.isdecimal() for name in names)
        buses = [name for name in names if name.isdecimal() or not numbered]
    header = [others[k] if k in suffixes else "" for k in range(max(suffixes, default=-1) + 1)]
    found = _positions(header, [f"demand_{bus}" for bus in buses], where) if suffixes else {}
    taken = set(found.values())
    ignored = [k for k in suffixes if k not in taken]
    for k in ignored:
        name = suffixes[k]
        mistyped = not has_total and _key(name) not in _NOT_BUSES and _like_bus(name, buses)
        if name.isdecimal() or mistyped:
            error = unknown("bus", name, buses, f"{where}, column {others[k].strip()!r}")
            raise InputError(f"{error} Correct the column's name, or remove the column.")
    if ignored and found:
        warn(f"{where}: ignored {listing(others[k] for k in ignored)}, as no bus has that name.")
    return found


def _like_bus(name: str, buses: Sequence[str]) -> bool:
    named = not all(bus.isdecimal() for bus in buses)
    return named or any(character.isdigit() for character in name)
