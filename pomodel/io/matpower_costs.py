"""The costs of a MATPOWER case. The tables `gencost` and `dclinecost` have the same form."""

import numpy as np
import pandas as pd

from pomodel.checks import LARGEST
from pomodel.errors import InputError
from pomodel.io.case import Case
from pomodel.io.imported import errors_at
from pomodel.network.costs import convex_curve, straight_line
from sensitivity.core import Array

PIECEWISE = 1
POLYNOMIAL = 2
PRICES = ["quadratic_price", "energy_price", "fixed_cost"]


def read_generator_costs(case: Case, gen: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Array]]:
    """Return the prices and the cost curves of these generators."""
    if not case.holds("gencost"):
        raise InputError(
            "it has no cost table (mpc.gencost), so it describes a power flow only. Add a row for "
            "each generator, such as '2 0 0 2 30 0' for 30 $/MWh."
        )
    count = len(case.matrix("gen"))
    # Any second half of the table prices reactive power.
    table = _read_table(case, "gencost", [count, 2 * count], "generators")
    prices = np.zeros((len(gen), 3))
    curves = {}
    for k, (row, low, high) in enumerate(gen[["PMIN", "PMAX"]].itertuples()):
        name = f"G{row + 1}"
        with errors_at(case.place("gencost", row)):
            prices[k], curve = _read_cost(f"generator {name}", table[row], low, high)
        if curve is not None:
            curves[name] = curve
    return pd.DataFrame(prices, gen.index, PRICES), curves


def read_link_costs(case: Case, low: pd.Series, high: pd.Series) -> pd.DataFrame:
    """Return the prices of DC lines that take between `low` and `high` MW at their from-bus."""
    prices = np.zeros((len(low), 3))
    if case.holds("dclinecost"):
        table = _read_table(case, "dclinecost", [len(case.matrix("dcline"))], "DC lines")
        for k, row in enumerate(low.index):
            owner = f"DC line DC{row + 1}"
            with errors_at(case.place("dclinecost", row)):
                prices[k], curve = _read_cost(owner, table[row], low[row], high[row])
                if curve is not None:
                    prices[k, 1:] = straight_line(owner, curve, low[row], high[row])
    return pd.DataFrame(prices, low.index, PRICES)


def _read_table(case: Case, name: str, heights: list[int], owners: str) -> Array:
    table = case.matrix(name)
    if len(table) not in heights or table.shape[1] < 5:
        raise InputError(
            f"{case.place(name, 0)}: the table has {len(table)} rows of {table.shape[1]} "
            f"numbers. Give one row of at least 5 for each of the {heights[0]} {owners}."
        )
    return table


def _read_cost(owner: str, row: Array, low: float, high: float) -> tuple[Array, Array | None]:
    """Return the coefficients (c₂, c₁, c₀) of one row, and any curve as rows of (MW, $/h)."""
    terms = _read_terms(owner, row)
    if row[0] == POLYNOMIAL:
        return _to_quadratic(owner, terms), None
    points = terms.reshape(-1, 2)
    if not len(points) or (points != points[0]).any():
        return np.zeros(3), convex_curve(owner, points)
    # One point gives no price, but a unit that is fixed at that point needs none.
    power, cost = points[0]
    if not np.allclose([low, high], power, rtol=1e-6):
        raise InputError(
            f"The cost curve of {owner} has only the point ({power:g} MW, {cost:g} $/h), but its "
            f"limits are {low:g} to {high:g} MW. Add a second point, so that it has a price."
        )
    return _to_quadratic(owner, np.array([cost])), None


def _read_terms(owner: str, row: Array) -> Array:
    """Return the coefficients or points of a row, without the padding after them."""
    model = row[0]
    count = row[3]
    if model not in (PIECEWISE, POLYNOMIAL):
        raise InputError(
            f"The cost model of {owner} must be 1 (piecewise linear) or 2 (polynomial), "
            f"not {model:g}."
        )
    each = 2 if model == PIECEWISE else 1
    room = (len(row) - 4) // each
    if not (0 <= count <= room and count.is_integer()):
        raise InputError(
            f"NCOST (column 4) of {owner} is {count:g}, but its row has room for "
            f"{room} terms. Correct it, or add the missing numbers."
        )
    return row[4 : 4 + each * int(count)]


def _to_quadratic(owner: str, terms: Array) -> Array:
    """Return (c₂, c₁, c₀) from coefficients that start at the highest power."""
    terms = np.concatenate([np.zeros(3), terms])
    if not (np.abs(terms) <= LARGEST).all():
        raise InputError(f"The cost of {owner} must be numbers within ±{LARGEST:g}.")
    if terms[:-3].any():
        raise InputError(
            f"The cost of {owner} is cubic or of higher degree. Give a quadratic or a "
            "piecewise-linear cost."
        )
    if terms[-3] < 0:
        raise InputError(
            f"The cost of {owner} is not convex: its quadratic coefficient is "
            f"{terms[-3]:g}. Make it 0 or more."
        )
    return terms[-3:]
