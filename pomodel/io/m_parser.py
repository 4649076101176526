"""Follow the assignments of a MATPOWER .m file. Nothing in it is executed.

Some cases, such as case33bw, convert their units in a few lines after the tables. So plain
arithmetic is computed, and an `if` on a known number is followed. What any other code may have
changed becomes Unknown, so that it is refused if the network needs it, and harmless if not. A
script, `load` or `eval` may change anything, and is refused at once.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from pomodel.errors import InputError
from pomodel.io.case import COLUMNS, Case, Unknown
from pomodel.io.m_arithmetic import Expression, Inherited, Scope, Unreadable
from pomodel.io.m_names import DCLINE_INDEX, INDEX_FUNCTIONS
from pomodel.io.m_tokens import Token, statements

REMEDY = (
    "Correct it, or write plain numbers: savecase('new.m', loadcase('old.m')) in MATPOWER does so."
)

_OPENERS = {"if", "for", "parfor", "while", "switch", "try"}
_DIVIDERS = {"else", "elseif", "case", "otherwise", "catch"}
_CLOSERS = {"end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction"}
_HARMLESS = {"clc", "close", "disp", "display", "format", "fprintf", "printf", "warning", "tic"}
_HARMLESS |= {"toc", "assert", "save", "savecase", "break", "continue"}
_INDIRECT = {"eval", "evalc", "evalin", "assignin"}


@dataclass
class _Block:
    """Whether the statements of a block take effect: yes, no, or None if that is not known."""

    runs: bool | None
    settled: bool  # An earlier branch has run, so no later one does.


@dataclass
class _File(Scope):
    outputs: list[str] = field(default_factory=list)
    blocks: list[_Block] = field(default_factory=list)
    row_lines: dict[str, list[int]] = field(default_factory=dict)
    members: dict[str, set[str]] = field(default_factory=dict)
    blanked: dict[str, dict[int, Unknown]] = field(default_factory=dict)

    @property
    def runs(self) -> bool | None:
        return self.blocks[-1].runs if self.blocks else True


def parse_m(source: str) -> Case:
    file = _File()
    with np.errstate(all="ignore"):
        for number, tokens in enumerate(_split_after_keywords(statements(source))):
            word = tokens[0].text
            if word == "function" and not (file.values or file.outputs):
                file.outputs = [t.text for t in _sides(tokens[1:])[0] if t.kind == "name"]
            elif word == "function" or (word == "return" and file.runs):
                break
            elif word in _OPENERS | _DIVIDERS | _CLOSERS:
                _steer(file, tokens)
            elif file.runs is not False:
                _follow(file, tokens, first=number == 0)
    prefix = _prefix(file)
    if isinstance(whole := file.values.get(prefix[:-1]), Unknown):
        for table in ("baseMVA", "bus", "gen", "branch", "gencost"):
            file.values.setdefault(prefix + table, whole)
    return Case(
        {k.removeprefix(prefix): v for k, v in file.values.items() if k.startswith(prefix)},
        {k.removeprefix(prefix): v for k, v in file.row_lines.items() if k.startswith(prefix)},
        {k.removeprefix(prefix): v for k, v in file.blanked.items() if k.startswith(prefix)},
    )


def _prefix(file: _File) -> str:
    """Version 2 returns one struct; version 1 returns each table by itself."""
    if len(file.outputs) == 1:
        return f"{file.outputs[0]}."
    structs = [name.removesuffix("bus") for name in file.values if name.endswith(".bus")]
    if file.outputs or (not structs and "bus" in file.values):
        return ""
    return structs[0] if len(structs) == 1 else "mpc."


def _split_after_keywords(source: Iterator[list[Token]]) -> Iterator[list[Token]]:
    """'else x = 1' is two statements."""
    for tokens in source:
        start = 0
        while start < len(tokens) - 1 and tokens[start].text in ("else", "try", "otherwise"):
            yield [tokens[start]]
            start += 1
        yield tokens[start:] if start else tokens


def _sides(tokens: list[Token]) -> tuple[list[Token], list[Token]]:
    """What stands left and right of an assignment's '='. Without one, nothing is on the left."""
    depth = 0
    for k, token in enumerate(tokens):
        depth += (token.text in ("(", "[", "{")) - (token.text in (")", "]", "}"))
        if token.text == "=" and depth == 0:
            return tokens[:k], tokens[k + 1 :]
    return [], tokens


def _steer(file: _File, tokens: list[Token]) -> None:
    word, line = tokens[0].text, tokens[0].line
    if word in _CLOSERS:
        del file.blocks[-1:]
        return
    previous = file.blocks.pop() if word in _DIVIDERS and file.blocks else None
    if file.runs is False or (previous and previous.settled):
        file.blocks.append(_Block(False, True))
        return
    sure = file.runs and not (previous and previous.runs is None)
    runs = _truth(file, tokens[1:]) if word in ("if", "elseif") else word == "else" or None
    file.blocks.append(_Block(runs if sure else None, bool(sure and runs)))
    # A loop's variable, or an assignment that follows the condition on the same line.
    if any(token.text == "=" for token in tokens):
        for token in tokens[1:2] if word == "for" and tokens[2].text == "=" else tokens[1:]:
            cause = f"{token.text} may be set by this {word!r}, and code is not run"
            _forget(file, token.text, _unknown(line, cause))
        if sum(token.text == "=" for token in tokens) > 1:
            raise InputError(f"line {line}: code is not run, and this sets values. {REMEDY}")


def _truth(file: _File, tokens: list[Token]) -> bool | None:
    try:
        value = Expression(tokens, file).value()
    except (Unreadable, Inherited):
        return None
    return bool(value.item()) if value.size == 1 and np.isfinite(value).all() else None


def _follow(file: _File, tokens: list[Token], first: bool) -> None:
    (left, right), line = _sides(tokens), tokens[0].line
    if any(token.text in _INDIRECT for token in right):
        raise InputError(f"line {line}: code is not run, and this may set any value. {REMEDY}")
    if not left:
        _command(file, tokens, first)
    elif left[0].text == "[":
        names = [token.text for token in left if token.kind == "name"]
        known = INDEX_FUNCTIONS.get(right[0].text, {}) if right and file.runs else {}
        numbers = (
            list(known.values()) if all(t.text in "[,]" or t.text in names for t in left) else []
        )
        for k, name in enumerate(names):
            _forget(file, name, _unknown(line, f"{name} comes from code, which is not run"))
            if k < len(numbers):
                file.values[name] = np.array([[float(numbers[k])]])
    elif left[0].kind != "name":
        raise InputError(f"line {line}: {left[0].text[:40]!r} cannot be assigned to. {REMEDY}")
    else:
        try:
            _assign(file, left, right)
        except (Unreadable, Inherited) as error:
            cause = _blame(error, left[0])
            if not _blank_unused_columns(file, left, right, cause):
                _forget(file, left[0].text, cause)


def _command(file: _File, tokens: list[Token], first: bool) -> None:
    """A statement without '='. A script, or a call such as load, may change anything."""
    word = tokens[0].text
    if word == "define_constants":
        for constants in INDEX_FUNCTIONS.values():
            file.values |= {name: np.array([[float(k)]]) for name, k in constants.items()}
    elif word == "return":
        cause = "whether the file ends here depends on code, which is not run"
        raise InputError(_unknown(tokens[0].line, cause).message)
    elif word in ("clear", "clearvars") and (first or not file.values):
        return
    elif word not in _HARMLESS and word not in file.values and word not in file.members:
        shown = " ".join(token.text for token in tokens[:6] if token.kind != "row")[:40]
        raise InputError(
            f"line {tokens[0].line}: {shown!r} is no assignment. Code is not run, so what it does "
            "to the network is not known. If it is a remark, start it with %; if it is data, "
            "move it into its table; if it changes nothing, remove it."
        )


def _assign(file: _File, left: list[Token], right: list[Token]) -> None:
    name = left[0].text
    if not file.runs:
        raise Unreadable("it is set in a loop or under a condition, and code is not run")
    if len(left) == 1 and _assign_known_form(file, name, right):
        return
    expression = Expression(right, file)
    value = expression.value()
    if len(left) == 1:
        _forget(file, name, None)
        file.values[name], file.row_lines[name] = value, expression.row_lines
        return
    table = file.matrix(name)
    rows, columns = Expression(left[1:], file).target(table.shape)
    file.spend(table.size // 10)  # A copy is far cheaper than arithmetic.
    if [token.text for token in right[:3]] == ["[", "]"] and len(columns) == table.shape[1]:
        file.values[name], file.row_lines[name] = np.delete(table, rows, axis=0), []
        return
    shape = len(rows), len(columns)
    if 1 in shape and value.shape == shape[::-1]:
        value = value.T
    if value.size != 1 and value.shape != shape:
        raise Unreadable("the two sides of '=' differ in size")
    file.values[name] = table = table.copy()
    table[np.ix_(rows, columns)] = value


def _assign_known_form(file: _File, name: str, right: list[Token]) -> bool:
    """Follow the few assignments that are no arithmetic, but whose effect is known."""
    code = "".join(token.text for token in right[:8])
    if code in ("struct", "struct()"):
        _forget(file, name, None)
    elif code in ("idx_dcline", "idx_dcline()"):
        _forget(file, name, None)
        for column, number in DCLINE_INDEX.items():
            _forget(file, f"{name}.{column}", None)
            file.values[f"{name}.{column}"] = np.array([[float(number)]])
    elif name.endswith(".version") and code in ("'1'", '"1"'):
        _forget(file, name, None)
        file.values[name] = np.array([[1.0]])
    else:
        # This call changes no table, and the reader's option decides about DC lines.
        return code.lower() == f"toggle_dcline({name},'on')".lower()
    return True


def _blank_unused_columns(
    file: _File, left: list[Token], right: list[Token], cause: Unknown
) -> bool:
    """Code that sets only what a plain DC OPF ignores, such as voltage limits, leaves NaN there."""
    name, texts = left[0].text, [token.text for token in left]
    table, used = file.values.get(name), COLUMNS.get(name.rpartition(".")[2])
    deletes = [token.text for token in right[:2]] == ["[", "]"]
    if not isinstance(table, np.ndarray) or not used or "," not in texts or deletes:
        return False
    whole_columns = [left[1], left[1]._replace(text=":"), *left[texts.index(",") :]]
    try:
        columns = Expression(whole_columns, file).target(table.shape)[1]
    except (Unreadable, Inherited):
        return False
    if np.isin(columns + 1, list(used.values())).any():
        return False
    file.spend(table.size // 10)
    file.values[name] = table = table.copy()
    table[:, columns] = np.nan
    file.blanked.setdefault(name, {}).update(dict.fromkeys((columns + 1).tolist(), cause))
    return True


def _forget(file: _File, name: str, value: Unknown | None) -> None:
    """Drop a variable with all its fields, and leave `value` in its place."""
    root = name.partition(".")[0]
    for member in file.members.pop(name, ()):
        file.values.pop(member, None)
    if root != name:
        file.members.setdefault(root, set()).add(name)
    file.values.pop(name, None)
    if value is not None:
        file.values[name] = value


def _blame(error: Unreadable | Inherited, target: Token) -> Unknown:
    if isinstance(error, Inherited):
        return error.value
    return _unknown(error.line or target.line, f"{target.text} cannot be read: {error}")


def _unknown(line: int, cause: str) -> Unknown:
    return Unknown(f"line {line}: {cause}. {REMEDY}")
