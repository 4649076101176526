"""Decide which of a history's sources describe a new file, such as tomorrow's forecasts."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from difflib import SequenceMatcher
from pathlib import Path

from cases.histories.header import Wanted, key_of
from cases.histories.opening import open_table
from cases.histories.source import Source, as_list, files_of
from cases.histories.table import Table


def open_like(
    given: Source, mapping: Sequence[Source], wanted: Wanted
) -> Iterator[tuple[Table, Source]]:
    """Pair each file with each source that fits its header, or with `given` if none does."""
    relevant = [source for source in mapping if not source.columns or wanted.mapped_from(source)]
    theirs = [name for source in relevant for name in wanted.mapped_from(source)]
    for file in files_of(given):
        table = open_table(file, replace(wanted, theirs=theirs), given.sheet)
        fitting = _fitting_sources(table, relevant, wanted)
        for source in fitting:
            yield table, _override(source, given)
        if not fitting:
            yield table, given


def _fitting_sources(table: Table, sources: Sequence[Source], wanted: Wanted) -> list[Source]:
    """The sources whose columns the table has.

    A publisher's wind and solar files may have the same header. Then the file's name decides.
    """
    header = set(map(key_of, table.header))
    rivals: dict[str, list[Source]] = {}
    for source in sources:
        needed = [*wanted.mapped_from(source), *source.where, *as_list(source.time)]
        if header.issuperset(map(key_of, [*needed, *as_list(source.issued)])):
            rivals.setdefault(repr((needed, source.where)), []).append(source)
    name = Path(table.origin.name).name
    return [
        max(group, key=lambda each: _similarity(each, name, wanted)) for group in rivals.values()
    ]


def _similarity(source: Source, name: str, wanted: Wanted) -> float:
    """How much a file's name resembles a source's. A source of actuals needs a close match."""
    similarity = SequenceMatcher(None, Path(source.name).name, name).ratio()
    is_of_actuals = bool(source.columns) and set(source.columns) <= set(wanted.optional)
    return similarity - 1 if is_of_actuals and similarity < 0.6 else similarity


def _override(source: Source, given: Source) -> Source:
    """The source with the new file, and with the options that were given for that."""
    return replace(
        source,
        file=given.file,
        day_first=source.day_first if given.day_first is None else given.day_first,
        decimal=given.decimal or source.decimal,
        timezone=given.timezone or source.timezone,
    )
