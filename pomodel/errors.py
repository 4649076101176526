"""Bad input, and messages that help to mend it."""

import difflib
import warnings
from collections.abc import Iterable

from sensitivity.core import listing


class InputError(ValueError):
    """A file, table or argument cannot be used; the message names the cause."""


class DataWarning(UserWarning):
    """The input was used, but something about it deserves a look."""


def warn(message: str, depth: int = 3) -> None:
    """Give a `DataWarning`, by default at the line that called the caller."""
    warnings.warn(message, DataWarning, stacklevel=depth)


def unknown(what: str, name: object, known: Iterable[object], where: str = "") -> InputError:
    """The error for a name that is not among the `known`, with the nearest one as a hint."""
    choices = {str(choice).casefold(): str(choice) for choice in known}
    text = str(name).casefold()
    near = difflib.get_close_matches(text, choices, n=1)
    numbers = [choice for choice in choices if choice.isdecimal()]
    if text.isdecimal() and numbers and len(text) < 20:
        near = [min(numbers, key=lambda number: abs(int(number) - int(text)))]
    hint = f" Did you mean {choices[near[0]]!r}?" if near else ""
    if not near or len(choices) <= 10:
        hint += f" Known: {listing(choices.values(), 12) or 'none'}."
    return InputError(f"{where}{': u' if where else 'U'}nknown {what} {str(name)!r}.{hint}")
