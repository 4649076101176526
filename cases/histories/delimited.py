"""CSV in any dialect. A file that is cut off inside its last number passes for a whole one."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import pandas as pd

from cases.histories.header import Wanted
from cases.histories.table import HEADER_LINES, Table, check_length
from pomodel.errors import InputError, warn
from training.data.origin import Origin

BLOCK_LINES = 20_000
BLOCK_CELLS = 2_000_000
"""A cell takes ten times more memory as text than as a number, so text comes in blocks."""

_SEPARATORS = ",;\t|"


@dataclass(frozen=True)
class _Layout:
    origin: Origin
    separator: str
    header_end: int
    width: int
    columns: dict[Any, int]


def delimited_table(text: str, name: str, wanted: Wanted) -> Table:
    data, origin = text.encode(errors="replace"), Origin(name, "line")
    separator, line, header = _find_header(list(islice(_lines(data), HEADER_LINES)), wanted)
    rows = text.rstrip().count("\n") + 1 - line
    check_length(rows, name)

    def blocks(columns: dict[Any, int], most: int | None = None) -> Iterator[pd.DataFrame]:
        return _blocks(
            data, _Layout(origin, separator, line, len(header), columns), most or BLOCK_LINES
        )

    return Table(origin, header, origin.at(line), rows, blocks, "." if separator == "," else None)


def _lines(data: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")


def _find_header(lines: list[str], wanted: Wanted) -> tuple[str, int, list[str]]:
    """(separator, line number, cells) of the first line that names the most wanted columns."""
    declared = re.match(r'"?sep=([,;\t|:~^])', lines[0], re.IGNORECASE) if lines else None
    best: tuple[str, int, list[str]] = (",", 1, [])
    most = (0, 0)
    for number, line in enumerate(lines, 1):
        for separator in declared[1] if declared else _SEPARATORS:
            try:
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            except csv.Error:
                continue
            score = wanted.score(cells)
            # If no line names a wanted column, the widest is the one to show in the message.
            merit = (score, 0 if score else len(cells))
            if merit > most:
                best, most = (separator, number, cells), merit
        if most[0] > len(wanted.keys) + 1 + len(wanted.theirs):
            break
    return best


def _blocks(data: bytes, layout: _Layout, most: int) -> Iterator[pd.DataFrame]:
    lines, done = islice(_lines(data), layout.header_end, None), layout.header_end
    while block := list(islice(lines, min(most, BLOCK_CELLS // layout.width + 1))):
        if _is_plain(block, layout):
            cells, used = _split_plain(block, layout), len(block)
            cells.index = pd.RangeIndex(done + 1, done + 1 + used)
        else:
            cells, used = _split_carefully(block, lines, done, layout)
        done += used
        yield cells


def _is_plain(block: list[str], layout: _Layout) -> bool:
    """Whether each line is one full row. pandas pads and cuts other rows without a word."""
    separator, blank = layout.separator, layout.separator + " \t\n\xa0"
    return all(
        line.count(separator) == layout.width - 1 and '"' not in line and line.strip(blank)
        for line in block
    )


def _split_plain(block: list[str], layout: _Layout) -> pd.DataFrame:
    positions = list(layout.columns.values())
    cells = pd.read_csv(
        io.StringIO("".join(block)),
        sep=layout.separator,
        header=None,
        usecols=positions,
        dtype=object,
        na_filter=False,
        engine="c",
    )
    return cells[positions].set_axis(list(layout.columns), axis=1)


def _split_carefully(
    block: list[str], rest: Iterator[str], done: int, layout: _Layout
) -> tuple[pd.DataFrame, int]:
    """The rows that start in `block`, and the lines they take: a quoted cell may run past it."""
    reader = csv.reader(chain(block, rest), delimiter=layout.separator, skipinitialspace=True)
    records = {}
    while reader.line_num < len(block):
        line = done + reader.line_num + 1
        try:
            cells = next(reader)
        except csv.Error:
            raise _open_quote(line, layout) from None
        if done + reader.line_num > line and _holds_rows(cells, layout):
            raise _open_quote(line, layout)
        if "".join(cells).strip():
            records[line] = cells
    rows = _fitted(records, layout)
    index = pd.Index(list(records), dtype="int64")
    return pd.DataFrame(rows, index, list(layout.columns), dtype=object), reader.line_num


def _holds_rows(cells: list[str], layout: _Layout) -> bool:
    inner = (line for cell in cells for line in cell.split("\n")[1:])
    return any(line.count(layout.separator) >= max(layout.columns.values()) for line in inner)


def _open_quote(line: int, layout: _Layout) -> InputError:
    return InputError(
        f"{layout.origin.at(line)}: a quotation mark is not closed, or a cell is far too long. "
        "Close or remove it."
    )


def _fitted(records: dict[int, list[str]], layout: _Layout) -> list[list[str]]:
    """The needed cells of each row. Those of a cut row are all empty, as they may have shifted."""
    positions = list(layout.columns.values())
    lengths = [len(cells) for cells in records.values()]
    usual, needed = sorted(lengths)[(len(lengths) - 1) // 2] if lengths else 0, max(positions) + 1
    rows, cut = [], []
    for line, cells in records.items():
        # An empty extra cell is harmless, unless it can be an ignored one that was pushed out.
        pushed = len(cells) > max(usual, layout.width) and needed < layout.width
        if pushed or "".join(cells[layout.width :]).strip():
            raise InputError(
                f"{layout.origin.at(line)} has {len(cells)} cells, but the header has "
                f"{layout.width}. Put a cell that holds {layout.separator!r} in quotation marks, "
                "or remove the extra cells."
            )
        if len(cells) < max(needed, min(usual, layout.width)):
            cut.append(line)
            cells = [""] * needed
        rows.append([cells[k] for k in positions])
    if cut:
        warn(
            f"{layout.origin.name}: fewer cells than the header's {layout.width} in "
            f"{layout.origin.rows(pd.Index(cut))}, so all of them count as empty. Is it cut off?"
        )
    return rows
