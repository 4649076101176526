"""The arithmetic that case files use: matrices, + − × ÷ ^, parts of tables, a few functions."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pomodel.errors import InputError
from pomodel.io.case import MAX_CELLS, Unknown, Value
from pomodel.io.m_tokens import Token
from sensitivity.core import Array, Index

MAX_WORK = 10 * MAX_CELLS
MAX_DEPTH = 40

_CONSTANTS = {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "pi": np.pi}
_CONSTANTS |= {"true": 1.0, "false": 0.0}
_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    name: getattr(np, name)
    for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan")
}
_OPERATORS: dict[str, Callable[[Array, Array], Array]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}
_END = Token("sign", "", 0)


class Unreadable(Exception):
    """An expression is wrong, or is more than arithmetic."""

    def __init__(self, cause: str, line: int = 0) -> None:
        super().__init__(cause)
        self.line = line


class UnknownOperand(Exception):
    """An expression uses a value that is itself unknown."""

    def __init__(self, value: Unknown) -> None:
        self.value = value


def scalar(number: float) -> Array:
    return np.array([[float(number)]])


@dataclass
class Scope:
    """Values by full name, such as 'mpc.bus', and a count of the cells computed so far."""

    values: dict[str, Value] = field(default_factory=dict)
    work: int = 0

    def spend(self, cells: int) -> None:
        """Count work against the limits, since a few lines can double a matrix again and again."""
        self.work += cells
        if cells > MAX_CELLS or self.work > MAX_WORK:
            raise InputError(
                f"its tables exceed the limit of {MAX_CELLS:,} numbers each, or {MAX_WORK:,} "
                "computed in all."
            )

    def matrix(self, name: str) -> Array:
        value = self.values.get(name, self.values.get(name.partition(".")[0]))
        if isinstance(value, Unknown):
            raise UnknownOperand(value)
        if value is None or name not in self.values:
            raise Unreadable(f"{name[:40]!r} is no number, known value or simple function")
        return value

    def copy(self, name: str) -> Array:
        """Give a variable its own copy of its matrix, which may then be changed in place."""
        matrix = self.matrix(name).copy()
        self.spend(matrix.size // 10)  # A copy is far cheaper than arithmetic.
        self.values[name] = matrix
        return matrix


class Expression:
    """A parser by recursive descent, with MATLAB's precedence. Every value is a matrix.

    Each rule of the grammar is a method, from `_range`, which binds the least, to `_atom`.
    """

    def __init__(self, tokens: Sequence[Token], scope: Scope) -> None:
        self._tokens = tokens
        self._scope = scope
        self._at = 0
        self._depth = 0
        self._in_matrix = False
        self._ends: list[int] = []  # What `end` means in each subscript that is open.
        self.row_lines: list[int] = []

    def evaluate(self) -> Array:
        value = self._range()
        self._expect("")
        return value

    def select(self, shape: tuple[int, ...]) -> tuple[Index, Index]:
        """Return the rows and columns that '(rows, columns)' selects."""
        subscripts = self._subscripts(shape)
        self._expect("")
        return subscripts

    def _peek(self, ahead: int = 0) -> Token:
        return self._tokens[self._at + ahead] if self._at + ahead < len(self._tokens) else _END

    def _take(self, *signs: str) -> str | None:
        """Move past the next token and return it, if it is one of these signs."""
        text = self._peek().text
        if text not in signs:
            return None
        self._at += 1
        return text

    def _expect(self, sign: str) -> None:
        if self._take(sign) is None:
            raise self._unexpected()

    def _unexpected(self) -> Unreadable:
        token = self._peek()
        what = repr(token.text[:40]) if token.text.strip() else "the end of the line"
        return Unreadable(f"{what} is not expected here", token.line)

    def _starts_cell(self) -> bool:
        """Return whether the next sign begins a cell, as in [1 -2] but not in [1 - 2] or [1-2]."""
        return self._in_matrix and self._peek().follows_space and not self._peek(1).follows_space

    def _range(self) -> Array:
        first = self._sum()
        if not self._take(":"):
            return first
        last = self._sum()
        if first.size != 1 or last.size != 1 or not np.isfinite(last - first).all():
            raise Unreadable("a range needs two finite numbers")
        count = max(int(np.floor((last - first).item() + 1e-10)) + 1, 0)
        self._scope.spend(count)
        return first + np.arange(count)

    def _sum(self) -> Array:
        value = self._product()
        while not self._starts_cell() and (sign := self._take("+", "-")):
            value = self._combine(sign, value, self._product())
        return value

    def _product(self) -> Array:
        value = self._signed(self._power)
        while sign := self._take("*", "/", ".*", "./"):
            value = self._combine(sign, value, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], Array]) -> Array:
        negative = False
        while sign := self._take("+", "-"):
            negative ^= sign == "-"
        value = operand()
        return self._combine("*", scalar(-1), value) if negative else value

    def _power(self) -> Array:
        value = self._atom()
        while sign := self._take("^", ".^", "'", ".'"):
            if sign.endswith("'"):
                value = value.T
            else:
                value = self._combine(sign, value, self._signed(self._atom))
        return value

    def _combine(self, sign: str, left: Array, right: Array) -> Array:
        # These signs mean algebra of matrices, unless the size beside each is 1.
        sizes = {"*": min(left.size, right.size), "/": right.size, "^": left.size * right.size}
        if sizes.get(sign, 1) != 1:
            raise Unreadable(f"{sign!r} of matrices is not simple arithmetic")
        try:
            rows, columns = np.broadcast_shapes(left.shape, right.shape)
        except ValueError:
            raise Unreadable(f"the two sides of {sign!r} differ in size") from None
        self._scope.spend(rows * columns)
        return _OPERATORS[sign[-1]](left, right)

    def _atom(self) -> Array:
        token = self._peek()
        if token.kind not in ("number", "name") and token.text not in ("(", "["):
            raise self._unexpected()
        self._at += 1
        if token.kind == "number":
            return scalar(float(token.text.lower().replace("d", "e")))
        if self._depth == MAX_DEPTH:
            raise Unreadable("brackets are nested too deeply", token.line)
        called = self._peek().text == "(" and not (self._in_matrix and self._peek().follows_space)
        was_in_matrix = self._in_matrix
        self._in_matrix = token.text == "["
        self._depth += 1
        if token.kind == "name":
            value = self._name(token, called)
        elif token.text == "[":
            value = self._matrix()
        else:
            value = self._range()
            self._expect(")")
        self._depth -= 1
        self._in_matrix = was_in_matrix
        return value

    def _name(self, token: Token, called: bool) -> Array:
        name = token.text
        if name not in self._scope.values:
            if name == "end" and self._ends:
                return scalar(self._ends[-1])
            if name in _CONSTANTS and not called:
                return scalar(_CONSTANTS[name])
            if name in _FUNCTIONS and called:
                argument = self._atom()
                self._scope.spend(argument.size)
                return _FUNCTIONS[name](argument)
        try:
            value = self._scope.matrix(name)
        except Unreadable as error:
            raise Unreadable(str(error), token.line) from None
        return value[np.ix_(*self._subscripts(value.shape))] if called else value

    def _subscripts(self, shape: tuple[int, ...]) -> tuple[Index, Index]:
        self._expect("(")
        rows = self._subscript(shape[0])
        self._expect(",")
        columns = self._subscript(shape[1])
        self._expect(")")
        self._scope.spend(max(len(rows) * len(columns), len(rows), len(columns)))
        return rows, columns

    def _subscript(self, size: int) -> Index:
        if self._take(":"):
            return np.arange(size)
        self._ends.append(size)
        index = self._range().ravel(order="F")
        self._ends.pop()
        self._scope.spend(index.size)
        if not ((index >= 1) & (index <= size) & (index == np.floor(index))).all():
            raise Unreadable(f"an index is not a whole number from 1 to {size}")
        return index.astype(np.intp) - 1

    def _matrix(self) -> Array:
        blocks: list[Array] = []
        lines: list[int] = []
        while not self._take("]"):
            if self._take(";", "\n"):
                continue
            line = self._peek().line
            block = self._row()
            if block.size:
                blocks.append(block)
                lines.append(line)
        widths = Counter(block.shape[1] for block in blocks)
        if len(widths) > 1:
            usual = widths.most_common(1)[0][0]
            k = next(k for k, block in enumerate(blocks) if block.shape[1] != usual)
            cause = f"this row has {blocks[k].shape[1]} numbers, but others have {usual}"
            raise Unreadable(cause, lines[k])
        self._scope.spend(sum(block.size for block in blocks))
        value = np.concatenate(blocks) if blocks else np.zeros((0, 0))
        self.row_lines = lines if len(lines) == len(value) else []
        return value

    def _row(self) -> Array:
        first = self._peek()
        if first.kind == "row":
            self._at += 1
            return np.asarray(first.cells)[None]
        cells = []
        while self._peek().text not in (";", "\n", "]"):
            if self._peek().text in ("true", "false"):  # As an index, it would select by mask.
                raise self._unexpected()
            cells.append(self._range())
            if not (self._take(",") or self._peek().follows_space or self._peek().text in ";\n]"):
                raise self._unexpected()
        cells = [cell for cell in cells if cell.size] or [np.zeros((0, 0))]
        if len({len(cell) for cell in cells}) > 1:
            raise Unreadable("the parts of this row differ in height", first.line)
        self._scope.spend(sum(cell.size for cell in cells))
        return np.concatenate(cells, axis=1)
