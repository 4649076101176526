"""Follow the assignments of a MATPOWER .m file. Nothing in it is executed.

Some cases, such as case33bw, convert their units in a few lines after the tables. So plain
arithmetic is computed, and an `if` on a known number is followed. What any other code may have
changed becomes Unknown, so that it is refused if the network needs it, and harmless if not. A
script, `load` or `eval` may change anything, and is refused at once.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pomodel.errors import InputError
from pomodel.io.case import COLUMNS, DC_COLUMNS, Case, Unknown, Value, number_names
from pomodel.io.m_arithmetic import Expression, Scope, UnknownOperand, Unreadable, scalar
from pomodel.io.m_tokens import Token, split_statements

_REMEDY = (
    "Correct it, or write plain numbers: savecase('new.m', loadcase('old.m')) in MATPOWER does so."
)
_INDEX_FUNCTIONS = {
    "idx_bus": number_names("PQ PV REF NONE") | COLUMNS["bus"],
    "idx_brch": COLUMNS["branch"],
    "idx_gen": COLUMNS["gen"],
    "idx_cost": number_names("PW_LINEAR POLYNOMIAL")
    | number_names("MODEL STARTUP SHUTDOWN NCOST COST"),
}
"""The constants that each of these functions of MATPOWER returns, in their order."""

_OPENERS = {"if", "for", "parfor", "while", "switch", "try"}
_DIVIDERS = {"else", "elseif", "case", "otherwise", "catch"}
_CLOSERS = {"end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction"}
_HARMLESS = {"clc", "close", "disp", "display", "format", "fprintf", "printf", "warning", "tic"}
_HARMLESS |= {"toc", "assert", "save", "savecase", "break", "continue"}
_INDIRECT = {"eval", "evalc", "evalin", "assignin"}


def parse_m(source: str) -> Case:
    interpreter = _Interpreter()
    with np.errstate(all="ignore"):
        interpreter.read(_split_after_keywords(split_statements(source)))
    return interpreter.make_case()


@dataclass
class _Block:
    """An open `if`, loop or `try`.

    Attributes:
        runs: Whether its statements take effect, or None if that is not known.
        is_decided: Whether a branch has run, so that no later one does.
    """

    runs: bool | None
    is_decided: bool


class _Interpreter:
    """The state of a file while its statements are followed in order."""

    def __init__(self) -> None:
        self._scope = Scope()
        self._values = self._scope.values
        self._outputs: list[str] = []
        self._blocks: list[_Block] = []
        self._struct_fields: dict[str, set[str]] = {}
        self._row_lines: dict[str, list[int]] = {}
        self._blanked: dict[str, dict[int, Unknown]] = {}

    @property
    def _runs(self) -> bool | None:
        return self._blocks[-1].runs if self._blocks else True

    def read(self, statements: Iterator[list[Token]]) -> None:
        """Follow the statements up to the end of the file's first function."""
        for number, tokens in enumerate(statements):
            word = tokens[0].text
            if word == "function" and not (self._values or self._outputs):
                outputs, _ = _split_assignment(tokens[1:])
                self._outputs = _names_in(outputs)
            elif word == "function" or (word == "return" and self._runs):
                break
            elif word in _CLOSERS:
                del self._blocks[-1:]
            elif word in _OPENERS or word in _DIVIDERS:
                self._open_block(tokens)
            elif self._runs is not False:
                self._follow_statement(tokens, is_first=number == 0)

    def make_case(self) -> Case:
        """Return what the file has put into its case."""
        prefix = self._find_prefix()
        whole = self._values.get(prefix[:-1])
        if isinstance(whole, Unknown):
            for table in ("baseMVA", "bus", "gen", "branch", "gencost"):
                self._values.setdefault(prefix + table, whole)
        return Case(
            _select_prefixed(self._values, prefix),
            _select_prefixed(self._row_lines, prefix),
            _select_prefixed(self._blanked, prefix),
        )

    def _find_prefix(self) -> str:
        """Return what the tables' names begin with, such as "mpc.". Version 1 has no struct."""
        if len(self._outputs) == 1:
            return f"{self._outputs[0]}."
        structs = [name.removesuffix("bus") for name in self._values if name.endswith(".bus")]
        if self._outputs or (not structs and "bus" in self._values):
            return ""
        return structs[0] if len(structs) == 1 else "mpc."

    def _open_block(self, tokens: list[Token]) -> None:
        """Begin a block, or its next branch, and work out whether that runs."""
        word = tokens[0].text
        previous = self._blocks.pop() if word in _DIVIDERS and self._blocks else None
        if self._runs is False or (previous and previous.is_decided):
            self._blocks.append(_Block(runs=False, is_decided=True))
            return
        runs: bool | None = None
        if word in ("if", "elseif"):
            runs = self._evaluate_condition(tokens[1:])
        elif word == "else":
            runs = True
        if not self._runs or (previous and previous.runs is None):
            runs = None
        self._blocks.append(_Block(runs, is_decided=bool(runs)))
        self._forget_assigned(tokens)

    def _evaluate_condition(self, tokens: list[Token]) -> bool | None:
        try:
            value = Expression(tokens, self._scope).evaluate()
        except (Unreadable, UnknownOperand):
            return None
        return bool(value.item()) if value.size == 1 and np.isfinite(value).all() else None

    def _forget_assigned(self, tokens: list[Token]) -> None:
        """Make a loop's variable unknown, or whatever is assigned on the line of a condition."""
        word = tokens[0].text
        line = tokens[0].line
        assignments = sum(token.text == "=" for token in tokens)
        if assignments > 1:
            raise InputError(f"line {line}: code is not run, and this sets values. {_REMEDY}")
        if not assignments:
            return
        is_plain_loop = word == "for" and _texts(tokens[2:3]) == ["="]
        for name in _texts(tokens[1:2] if is_plain_loop else tokens[1:]):
            cause = f"{name} may be set by this {word!r}, and code is not run"
            self._set(name, _unknown_at(line, cause))

    def _follow_statement(self, tokens: list[Token], is_first: bool) -> None:
        left, right = _split_assignment(tokens)
        line = tokens[0].line
        if any(token.text in _INDIRECT for token in right):
            raise InputError(f"line {line}: code is not run, and this may set any value. {_REMEDY}")
        if not left:
            self._follow_command(tokens, is_first)
        elif left[0].text == "[":
            self._assign_several(left, right)
        elif left[0].kind != "name":
            raise InputError(f"line {line}: {left[0].text[:40]!r} cannot be assigned to. {_REMEDY}")
        else:
            try:
                self._assign(left, right)
            except UnknownOperand as error:
                self._make_unknown(left, right, error.value)
            except Unreadable as error:
                cause = f"{left[0].text} cannot be read: {error}"
                self._make_unknown(left, right, _unknown_at(error.line or line, cause))

    def _follow_command(self, tokens: list[Token], is_first: bool) -> None:
        """Follow a statement without '='. A script, or a call such as load, may change anything."""
        word = tokens[0].text
        line = tokens[0].line
        clears_nothing = word in ("clear", "clearvars") and (is_first or not self._values)
        shows_a_variable = word in self._values or word in self._struct_fields
        if word == "define_constants":
            for constants in _INDEX_FUNCTIONS.values():
                self._values.update({name: scalar(k) for name, k in constants.items()})
        elif word == "return":
            cause = "whether the file ends here depends on code, which is not run"
            raise InputError(_unknown_at(line, cause).message)
        elif not (word in _HARMLESS or clears_nothing or shows_a_variable):
            shown = " ".join(token.text for token in tokens[:6] if token.kind != "row")[:40]
            raise InputError(
                f"line {line}: {shown!r} is no assignment. Code is not run, so what it does "
                "to the network is not known. If it is a remark, start it with %; if it is data, "
                "move it into its table; if it changes nothing, remove it."
            )

    def _assign_several(self, left: list[Token], right: list[Token]) -> None:
        """Follow `[A, B] = f`. The values are known only if f is an index function."""
        names = _names_in(left)
        is_plain_list = all(token.text in "[,]" or token.kind == "name" for token in left)
        numbers = []
        if is_plain_list and right and self._runs:
            numbers = list(_INDEX_FUNCTIONS.get(right[0].text, {}).values())
        for k, name in enumerate(names):
            unknown = _unknown_at(left[0].line, f"{name} comes from code, which is not run")
            self._set(name, scalar(numbers[k]) if k < len(numbers) else unknown)

    def _assign(self, left: list[Token], right: list[Token]) -> None:
        name = left[0].text
        if not self._runs:
            raise Unreadable("it is set in a loop or under a condition, and code is not run")
        if len(left) > 1:
            self._assign_part(name, left[1:], right)
            return
        code = "".join(_texts(right[:8]))
        if code in ("struct", "struct()"):
            self._set(name, None)
        elif code in ("idx_dcline", "idx_dcline()"):
            self._set(name, None)
            for column, number in COLUMNS["dcline"].items():
                self._set(f"{name}.{column}", scalar(number))
        elif name.endswith(".version") and code in ("'1'", '"1"'):
            self._set(name, scalar(1))
        elif code.lower() == f"toggle_dcline({name},'on')".lower():
            pass  # It changes no table, and the reader's option decides about DC lines.
        else:
            expression = Expression(right, self._scope)
            self._set(name, expression.evaluate())
            self._row_lines[name] = expression.row_lines

    def _assign_part(self, name: str, subscripts: list[Token], right: list[Token]) -> None:
        """Follow `name(rows, columns) = value`. The value [] deletes whole rows."""
        value = Expression(right, self._scope).evaluate()
        table = self._scope.matrix(name)
        rows, columns = Expression(subscripts, self._scope).select(table.shape)
        if _texts(right[:3]) == ["[", "]"] and len(columns) == table.shape[1]:
            self._values[name] = np.delete(self._scope.copy(name), rows, axis=0)
            self._row_lines[name] = []
            return
        shape = (len(rows), len(columns))
        if 1 in shape and value.shape == shape[::-1]:
            value = value.T
        if value.size != 1 and value.shape != shape:
            raise Unreadable("the two sides of '=' differ in size")
        self._scope.copy(name)[np.ix_(rows, columns)] = value

    def _make_unknown(self, left: list[Token], right: list[Token], cause: Unknown) -> None:
        """Make the target of an assignment unknown.

        If that is only columns that a plain DC OPF ignores, such as voltage limits, they get NaN.
        """
        name = left[0].text
        is_deletion = _texts(right[:2]) == ["[", "]"]
        columns = None if is_deletion else self._find_unused_columns(left)
        if columns is None:
            self._set(name, cause)
            return
        self._scope.copy(name)[:, columns] = np.nan
        self._blanked.setdefault(name, {}).update({column + 1: cause for column in columns})

    def _find_unused_columns(self, left: list[Token]) -> list[int] | None:
        """Return the columns in `mpc.table(rows, columns)`, if a plain DC OPF uses none of them."""
        texts = _texts(left)
        table = self._values.get(texts[0])
        kind = texts[0].rpartition(".")[2]
        if not isinstance(table, np.ndarray) or kind not in DC_COLUMNS or "," not in texts:
            return None
        of_all_rows = [left[1], left[1]._replace(text=":"), *left[texts.index(",") :]]
        try:
            _, columns = Expression(of_all_rows, self._scope).select(table.shape)
        except (Unreadable, UnknownOperand):
            return None
        used = [COLUMNS[kind][column] - 1 for column in DC_COLUMNS[kind]]
        return None if np.isin(columns, used).any() else columns.tolist()

    def _set(self, name: str, value: Value | None) -> None:
        """Replace a variable, and drop any fields that it had. None leaves an empty struct."""
        for field in self._struct_fields.pop(name, ()):
            self._values.pop(field, None)
        if "." in name:
            self._struct_fields.setdefault(name.partition(".")[0], set()).add(name)
        self._values.pop(name, None)
        if value is not None:
            self._values[name] = value


def _split_after_keywords(statements: Iterator[list[Token]]) -> Iterator[list[Token]]:
    """Make two statements of one such as 'else x = 1'."""
    for tokens in statements:
        start = 0
        while start < len(tokens) - 1 and tokens[start].text in ("else", "try", "otherwise"):
            yield [tokens[start]]
            start += 1
        yield tokens[start:]


def _split_assignment(tokens: list[Token]) -> tuple[list[Token], list[Token]]:
    """Return what stands left and right of the '='. Without one, nothing is on the left."""
    depth = 0
    for k, token in enumerate(tokens):
        if token.text in ("(", "[", "{"):
            depth += 1
        elif token.text in (")", "]", "}"):
            depth -= 1
        elif token.text == "=" and depth == 0:
            return tokens[:k], tokens[k + 1 :]
    return [], tokens


def _texts(tokens: list[Token]) -> list[str]:
    return [token.text for token in tokens]


def _names_in(tokens: list[Token]) -> list[str]:
    return [token.text for token in tokens if token.kind == "name"]


def _select_prefixed(values: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    return {name.removeprefix(prefix): values[name] for name in values if name.startswith(prefix)}


def _unknown_at(line: int, cause: str) -> Unknown:
    return Unknown(f"line {line}: {cause}. {_REMEDY}")
