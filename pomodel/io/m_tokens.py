"""Split MATLAB text into statements of tokens, in one pass."""

import re
from array import array
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pomodel.errors import InputError

MAX_TOKENS = 3_000_000
"""A row of plain numbers counts as one, so that 100,000 buses need about a million."""

_TOKEN = re.compile(
    r"""(?P<space>[^\S\n]++|\.\.\.[^\n]*+\n?|[%\#][^\n]*+)
      | (?P<number>(?:[0-9]++(?:\.(?![*/^]|\.\.)[0-9]*+)?|\.[0-9]++)(?:[eEdD][+-]?[0-9]++)?)
      | (?P<name>[A-Za-z_]\w*+(?:\.[A-Za-z]\w*+)*+)
      | (?P<text>(?<![\w)\]}'.])'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+")
      | (?P<sign>\.[*/^']|[=~<>!]=|[\s\S])""",
    re.VERBOSE,
)
_PLAIN_ROW = re.compile(r"[-+0-9.eE,\t InfNa]++(?=[;\n\]%])")
_EMPTY_CELL = re.compile(r",\s*+,")
_BLOCK_MARK = re.compile(r"^[^\S\n]*+[%#]([{}])[^\S\n]*+$", re.MULTILINE)
_CLOSING = {"(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    """A number, name, text or sign; or a whole matrix row of plain numbers, with its `cells`."""

    kind: str
    text: str
    line: int
    follows_space: bool = False
    cells: Sequence[float] = ()


def split_statements(source: str) -> Iterator[list[Token]]:
    """Yield each statement, with balanced brackets and without comments and continuation marks."""
    source = _remove_block_comments(source) + "\n"
    tokens: list[Token] = []
    opened: list[Token] = []
    position = 0
    line = 1
    follows_space = False
    for _ in range(MAX_TOKENS):
        if position == len(source):
            break
        row_starts = opened and opened[-1].text == "[" and tokens[-1].text in ("[", ";", "\n")
        if row_starts and not follows_space:
            cells, position = _read_plain_row(source, position)
            if cells:
                tokens.append(Token("row", "row", line, cells=cells))
        match = _TOKEN.match(source, position)
        assert match and match.lastgroup
        token = Token(match.lastgroup, match.group(), line, follows_space)
        position = match.end()
        follows_space = token.kind == "space"
        line += token.text.endswith("\n")
        if not opened and token.text in (";", ",", "\n"):
            if tokens:
                yield tokens
            tokens = []
        elif token.kind != "space":
            _match_brackets(token, opened)
            tokens.append(token)
    else:
        raise InputError(f"line {line}: the file exceeds the limit of {MAX_TOKENS:,} tokens.")
    if opened:
        raise InputError(
            f"line {opened[-1].line}: this {opened[-1].text!r} is never closed. "
            "Close it, or if the file was cut short, copy it again."
        )
    if tokens:
        yield tokens


def _read_plain_row(source: str, position: int) -> tuple[Sequence[float], int]:
    """Return the numbers of a row that holds nothing else, and the position after them.

    That is ten times as fast as a token for each number. Any other row gives no numbers.
    """
    match = _PLAIN_ROW.match(source, position)
    if not match or _EMPTY_CELL.search(match.group()):
        return (), position
    try:
        cells = array("d", map(float, match.group().replace(",", " ").split()))
    except ValueError:
        return (), position
    return cells, match.end() if cells else position


def _match_brackets(token: Token, opened: list[Token]) -> None:
    if token.text in _CLOSING:
        opened.append(token)
    elif token.text in _CLOSING.values():
        if not opened or _CLOSING[opened[-1].text] != token.text:
            what = f"the {opened[-1].text!r} of line {opened[-1].line}" if opened else "any bracket"
            raise InputError(
                f"line {token.line}: {token.text!r} does not match {what}. Pair the brackets."
            )
        opened.pop()


def _remove_block_comments(source: str) -> str:
    """Remove each %{ … %}, which may nest. Its line breaks stay, so that lines keep their count."""
    if "%{" not in source and "#{" not in source:
        return source
    parts = []
    depth = 0
    start = 0
    for mark in _BLOCK_MARK.finditer(source):
        if mark.group(1) == "{":
            if depth == 0:
                parts.append(source[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                parts.append("\n" * source.count("\n", start, mark.end()))
                start = mark.end()
    if depth:
        line = source.count("\n", 0, start) + 1
        raise InputError(f"line {line}: this block comment is never closed. End it with %}}.")
    return "".join(parts) + source[start:]
