"""Decide which of a history's sources describe a new file, such as tomorrow's forecasts."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from difflib import SequenceMatcher
from pathlib import Path

from cases.histories.header import Wanted, key_of
from cases.histories.opening import open_table
from cases.histories.source import Source, files_of, names_in
from cases.histories.table import Table


def read_like(
    given: Source, mapping: Sequence[Source], wanted: Wanted
) -> Iterator[tuple[Table, Source]]:
    """Each file with each source that fits its header. One that none fits has our own names."""
    relevant = [source for source in mapping if not source.columns or wanted.mapped_from(source)]
    names = [name for source in relevant for name in wanted.mapped_from(source)]
    for file in files_of(given):
        table = open_table(file, replace(wanted, theirs=names), given.sheet)
        header, alike = set(map(key_of, table.header)), dict[str, list[Source]]()
        for source in relevant:
            needed = [*wanted.mapped_from(source), *source.where, *names_in(source.time)]
            if header.issuperset(map(key_of, [*needed, *names_in(source.issued)])):
                alike.setdefault(repr((needed, source.where)), []).append(source)
        # A publisher's wind and solar files may have the same header. Then their names decide.
        name = Path(table.origin.name).name
        fitting = [max(group, key=lambda s: _likeness(s, name, wanted)) for group in alike.values()]
        for source in fitting:
            yield table, _overridden(source, given)
        if not fitting:
            yield table, given


def _likeness(source: Source, name: str, wanted: Wanted) -> float:
    """A name that is like neither source's is taken for the forecasts, and not the actuals."""
    likeness = SequenceMatcher(None, Path(source.name).name, name).ratio()
    is_of_actuals = bool(source.columns) and set(source.columns) <= set(wanted.optional)
    return likeness - 1 if is_of_actuals and likeness < 0.6 else likeness


def _overridden(source: Source, given: Source) -> Source:
    options = {key: getattr(given, key) for key in ("day_first", "decimal", "timezone")}
    options = {key: value for key, value in options.items() if value is not None}
    return replace(source, file=given.file, **options)
