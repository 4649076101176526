"""The size of each extendable part. A plan operates a grid, and does not build one."""

from typing import Any

from pomodel.errors import InputError, warn
from pomodel.io.pypsa_net.tables import Tables
from pomodel.network.network import describe

SIZES = {
    "Generator": "p_nom",
    "Link": "p_nom",
    "Line": "s_nom",
    "Transformer": "s_nom",
    "StorageUnit": "p_nom",
    "Store": "e_nom",
}


def is_solved(n: Any) -> bool:
    """Return whether a network was solved. Older files show that only by their solved sizes."""
    sizes = (n.components[kind].static[f"{size}_opt"] for kind, size in SIZES.items())
    return bool(n.is_solved or any(each.any() for each in sizes))


def with_sizes(n: Any, tables: Tables) -> Tables:
    """Give each extendable part the one size that it is allowed, or else its solved size."""
    tables = dict(tables)
    as_solved = []
    unsized = []
    for kind, size in SIZES.items():
        table = tables[kind]
        is_extendable = table[f"{size}_extendable"].astype(bool)
        if not is_extendable.any():
            continue
        minimum = table[f"{size}_min"]
        maximum = table[f"{size}_max"]
        stated = table[f"{size}_set"].fillna(minimum.where(minimum == maximum))
        chosen = stated.fillna(table[f"{size}_opt"].clip(lower=0)) if is_solved(n) else stated
        tolerance = 1e-4 * (1 + chosen.abs())  # That of a solver.
        fits = chosen.between(minimum - tolerance, maximum + tolerance)
        unsized.append(describe(is_extendable & ~fits, f"{size}_extendable of {kind} {{}}"))
        as_solved.append(describe(is_extendable & stated.isna(), kind + " {}"))
        tables[kind] = table.assign(**{size: chosen.where(is_extendable, table[size])})
    if any(unsized):
        raise InputError(
            "The network has extendable parts without a size that fits their limits: "
            f"{'; '.join(filter(None, unsized))}. To use their best size, run n.optimize() first. "
            "To use their present size, set that attribute to False."
        )
    if any(as_solved):
        names = "; ".join(filter(None, as_solved))
        warn(f"Extendable parts are held at their solved size: {names}.")
    return tables
