"""Validation by pydantic, with its errors reworded as an `InputError`.

A table of a file is described by a plain dataclass. Use the types below for its fields, since
pydantic would otherwise take "3" for a number and "yes" for true.
"""

from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Annotated, Any, get_args

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    WrapValidator,
)
from pydantic_core import ErrorDetails, PydanticCustomError, PydanticKnownError

from pomodel.checks import set_frozen
from pomodel.errors import InputError, unknown

_EXPECTED = {
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "string_too_short": "text in quotes",
    "float_type": "a number",
    "finite_number": "a number",
    "int_type": "a whole number",
    "int_from_float": "a whole number",
    "greater_than": "more than {gt:g}",
    "greater_than_equal": "at least {ge:g}",
    "less_than": "less than {lt:g}",
    "less_than_equal": "at most {le:g}",
    "list_type": "a list",
    "tuple_type": "a list",
    "too_short": "a list of at least {min_length}",
    "too_long": "a list of at most {max_length}",
    "dict_type": "a table",
    "dataclass_type": "a table",
    "literal_error": "{expected}",
    "expected": "{expected}",
}
"""What a value must be, for each of pydantic's types of error."""


def _refuse_text_and_flags(value: Any) -> Any:
    if isinstance(value, str | bool):
        raise PydanticKnownError("float_type")
    return value


Flag = Annotated[bool, Field(strict=True)]
Text = Annotated[str, Field(strict=True, min_length=1)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_refuse_text_and_flags)]


def between(minimum: float, maximum: float) -> Any:
    """The limits of a number, as in `Annotated[Number, between(0, 1)]`."""
    return Field(ge=minimum, le=maximum)


def expecting(description: str) -> WrapValidator:
    """One message for all the ways in which a value can be wrong, which a union of types needs.

    With `Annotated[Text | list[Text], expecting("a name or a list of names")]`, the message is
    "time must be a name or a list of names, not 3."
    """

    def check(value: Any, handler: Any) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise _expected(description) from None

    return WrapValidator(check)


def one_of(choices: Sequence[str], or_function: bool = False) -> PlainValidator:
    """A choice among some words, as in `Annotated[str, one_of(["cost", "chance"])]`."""
    allowed = [repr(choice) for choice in choices]
    if or_function:
        allowed.append("a function")

    def check(value: Any) -> Any:
        is_choice = isinstance(value, str) and value in choices
        if is_choice or (or_function and callable(value)):
            return value
        raise _expected(f"{', '.join(allowed[:-1])} or {allowed[-1]}")

    return PlainValidator(check)


def _expected(description: str) -> PydanticCustomError:
    return PydanticCustomError("expected", "{expected}", {"expected": description})


def validate(kind: Any, value: Any, name: str = "") -> Any:
    """Convert a value to a type, such as a dict to a dataclass, which takes no unknown keys.

    Raises one `InputError` with a line for each fault. `name` is what the lines call the value.
    """
    try:
        return _adapter(kind).validate_python([value])[0]
    except ValidationError as error:
        faults = [_describe(fault, kind, name) for fault in error.errors()]
        raise InputError("\n  ".join(dict.fromkeys(faults))) from None


def check_fields(instance: Any) -> dict[str, Any]:
    """Check each field of a dataclass against its annotation, and return the converted values.

    Call it in `__post_init__`, so that the constructor and `dataclasses.replace` are checked too.
    """
    return {
        field.name: validate(field.type, getattr(instance, field.name), field.name)
        for field in fields(instance)
    }


def convert_fields(instance: Any) -> None:
    """Check the fields of a frozen dataclass, and give each its type, such as 5 for 5.0 epochs."""
    set_frozen(instance, **check_fields(instance))


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    # pydantic refuses a config for a dataclass itself, but hands that of a list down to it.
    config = ConfigDict(extra="forbid", arbitrary_types_allowed=True)
    return TypeAdapter(list[kind], config=config)


def _describe(fault: ErrorDetails, kind: Any, name: str) -> str:
    """One sentence that names the key, its value and what is allowed."""
    path = fault["loc"][1:]
    context = fault.get("ctx", {})
    place = _place(name, path)
    parent = _place(name, path[:-1])
    if fault["type"] == "unexpected_keyword_argument":
        return str(unknown("key", path[-1], _keys_at(kind, path[:-1]), parent))
    if fault["type"] == "missing":
        if parent:
            return f"{parent}: the key {path[-1]!r} is missing."
        return f"The key {path[-1]!r} is missing."
    if fault["type"] in _EXPECTED:
        expected = _EXPECTED[fault["type"]].format(**context)
        return f"{place or 'It'} must be {expected}, not {_shorten(repr(fault['input']))}."
    # A check of our own has raised an error with a whole sentence, or pydantic has another reason.
    reason = str(context.get("error", f"{fault['msg']}."))
    if path and reason.startswith((f"{path[-1]} ", f"[[{path[-1]}]] ")):
        place = parent
    return f"{place}: {reason}" if place else reason


def _place(name: str, path: tuple[int | str, ...]) -> str:
    """Where a value is, such as "resource number 2: bus"."""
    place = name
    for step in path:
        if isinstance(step, int):
            place += f" number {step + 1}"
        elif step != "[key]":
            place += f": {step}"
    return place.lstrip(": ")


def _keys_at(kind: Any, path: tuple[int | str, ...]) -> list[str]:
    """The keys that the table at the end of a path may have."""
    types = _field_types(kind)
    for step in path:
        if step in types:
            types = _field_types(types[str(step)])
    return list(types)


def _field_types(kind: Any) -> dict[str, Any]:
    """The fields of the first dataclass within a type, such as `list[Source] | None`."""
    if isinstance(kind, type) and is_dataclass(kind):
        return {field.name: field.type for field in fields(kind)}
    for inner in get_args(kind):
        types = _field_types(inner)
        if types:
            return types
    return {}


def _shorten(text: str) -> str:
    return text if len(text) <= 80 else f"{text[:77]}..."
