"""The size of each extendable part. A plan operates a grid, and does not build one."""

from typing import Any

import pandas as pd

from pomodel.errors import InputError, listing, warn
from pomodel.io.pypsa_net.snapshot import Tables

SIZES = {
    "Generator": "p_nom",
    "Link": "p_nom",
    "Line": "s_nom",
    "Transformer": "s_nom",
    "StorageUnit": "p_nom",
    "Store": "e_nom",
}


def is_solved(n: Any) -> bool:
    """Files of older versions hold the solved sizes, but not the mark of a solved network."""
    sizes = (n.components[kind].static[f"{size}_opt"] for kind, size in SIZES.items())
    return bool(n.is_solved or any(each.any() for each in sizes))


def with_sizes(n: Any, tables: Tables) -> Tables:
    """Each has the one size that it is allowed, or else its solved size."""
    tables = dict(tables)
    as_solved = []
    unsized = []
    for kind, size in SIZES.items():
        table = tables[kind]
        is_extendable = table[f"{size}_extendable"].astype(bool)
        if not is_extendable.any():
            continue
        smallest = table[f"{size}_min"]
        largest = table[f"{size}_max"]
        stated = table[f"{size}_set"].fillna(smallest.where(smallest == largest))
        held = stated.fillna(table[f"{size}_opt"].clip(lower=0)) if is_solved(n) else stated
        if len(names := table.index[is_extendable & ~_is_between(held, smallest, largest)]):
            unsized.append(f"{size}_extendable of {kind} {listing(names)}")
        if len(names := table.index[is_extendable & stated.isna()]):
            as_solved.append(f"{kind} {listing(names)}")
        tables[kind] = table.assign(**{size: held.where(is_extendable, table[size])})
    if unsized:
        raise InputError(
            f"The network has extendable parts without a size that fits their limits: "
            f"{'; '.join(unsized)}. To use their best size, run n.optimize() first. To use their "
            "present size, set that attribute to False."
        )
    if as_solved:
        warn(f"Extendable parts are held at their solved size: {'; '.join(as_solved)}.")
    return tables


def _is_between(size: pd.Series, smallest: pd.Series, largest: pd.Series) -> pd.Series:
    """Within a solver's tolerance. False where there is no size."""
    tolerance = 1e-4 * (1 + size.abs())
    return (size >= smallest - tolerance) & (size <= largest + tolerance)
