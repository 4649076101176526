"""What the readers of networks share."""

import importlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pandas as pd

from pomodel.errors import DataWarning, InputError, listing, warn
from pomodel.network.network import LABELS


def import_optional(package: str) -> Any:
    """Import a package that the extra of the same name installs."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise InputError(
            f"This network needs {package}, which cannot be imported ({error}). "
            f"Install it with: pip install 'pomodel[{package}]'"
        ) from None


@contextmanager
def errors_at(place: object) -> Iterator[None]:
    """Put a place, such as a file or a row, in front of the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextmanager
def library_errors(message: str) -> Iterator[None]:
    """Report any failure of a library's loader, which has no error type of its own."""
    try:
        yield
    except (InputError, DataWarning):
        raise
    except Exception as error:
        raise InputError(f"{message} ({type(error).__name__}: {error}).") from error


def is_dispatchable_load(pmin: pd.Series, pmax: pd.Series) -> pd.Series:
    """Return whether each generator can only draw power. Such a one holds no reserve."""
    return (pmin < 0) & (pmax <= 0)


def sum_by_bus(values: pd.Series, bus: pd.Series, buses: pd.Index) -> pd.Series:
    """Add up a figure of some elements at each of the `buses`. `bus` says where each one is."""
    return values.groupby(bus).sum().reindex(buses, fill_value=0.0)


def labels_of(buses: pd.DataFrame) -> pd.DataFrame:
    """Return the columns among zone, area and country that some bus has a value in."""
    return buses[[name for name in LABELS if name in buses and (buses[name].dropna() != "").any()]]


def kinds_of(descriptions: pd.Series) -> dict[str, str]:
    """Tell "wind" and "solar" from each generator's carrier or type, such as "offwind-ac"."""
    text = descriptions.astype(str).str.casefold()
    is_wind = text.str.contains(r"wind|^w[pt]$")
    is_solar = text.str.contains(r"solar(?!.?thermal)|photovoltaic|\bpv\b")
    return dict.fromkeys(text.index[is_solar], "solar") | dict.fromkeys(text.index[is_wind], "wind")


def words(text: str) -> set[str]:
    return set(text.split())


def is_set(cells: pd.Series) -> pd.Series:
    """Return where a column that has no stated default holds more than a blank, 0 or false."""
    return cells.notna() & ~cells.astype(object).isin([0, ""])


def warn_of_own_columns(tool: str, columns: Mapping[str, pd.Series]) -> None:
    """Warn of a user's own columns that hold numbers, which may be meant for the optimisation."""
    names = [
        name
        for name, cells in columns.items()
        if pd.api.types.is_numeric_dtype(cells.infer_objects()) and is_set(cells).any()
    ]
    if names:
        warn(f"The installed {tool} has no attribute {listing(names, 12)}, so it is ignored.")
