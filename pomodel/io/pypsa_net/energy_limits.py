"""PyPSA's limits on emissions and energy over all snapshots, and the price that a solve gave each.

They are its global constraints, and the `e_sum_min` and `e_sum_max` of its generators.
"""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing, unknown
from pomodel.io.pypsa_net.attributes import with_a_curve
from pomodel.io.pypsa_net.sizes import is_solved
from pomodel.io.pypsa_net.storage import CYCLIC, INITIAL
from pomodel.io.pypsa_net.tables import STORAGE, Tables, objective_weights, our_names, read_values
from pomodel.network.energy_limits import TO_IGNORE, EnergyLimit
from pomodel.network.network import refuse

_OF_EXPANSION = (
    "tech_capacity_expansion_limit",
    "transmission_expansion_cost_limit",
    "transmission_volume_expansion_limit",
)
"""These limit only what is built, and that is settled."""

_SENSES = ("<=", ">=", "==")
_LEVEL = {"StorageUnit": "state_of_charge", "Store": "e"}


def read_energy_limits(n: Any, tables: Tables, snapshots: pd.Index) -> tuple[EnergyLimit, ...]:
    """Read the limits over these `snapshots`: all of the network's, or the one that is pinned."""
    constraints = tables["GlobalConstraint"]
    constraints = constraints[~constraints.type.isin(_OF_EXPANSION)]
    if n.has_investment_periods:
        period = constraints.investment_period
        constraints = constraints[period.isna() | period.isin(snapshots.get_level_values(0))]
    limits = [_read_constraint(n, tables, snapshots, row) for _, row in constraints.iterrows()]
    limits += _read_generator_sums(n, tables["Generator"], snapshots)
    # PyPSA drops a constraint that counts nothing.
    return tuple(limit for limit in limits if limit.per_mw.size or limit.per_mwh_left.size)


def _read_generator_sums(
    n: Any, generators: pd.DataFrame, snapshots: pd.Index
) -> list[EnergyLimit]:
    """Read each `e_sum_min` and `e_sum_max`, of which PyPSA keeps no price."""
    limits = []
    hours = n.snapshot_weightings.generators.loc[snapshots]
    is_limited = np.isfinite(generators[["e_sum_min", "e_sum_max"]]).any(axis=1)
    for name, generator in generators[is_limited].iterrows():
        ends = generator[["e_sum_min", "e_sum_max"]].astype(float)
        limit = EnergyLimit(
            name=f"{' and '.join(ends.index[np.isfinite(ends)])} of Generator {name}",
            per_mw=(hours / generator.sign).to_frame(name),
            per_mwh_left=pd.Series(dtype=float),
            minimum=np.fmax(ends.e_sum_min, -np.inf),
            maximum=np.fmin(ends.e_sum_max, np.inf),
            is_complete=len(snapshots) == len(n.snapshots),
        )
        limits.append(limit)
    return limits


def _read_constraint(n: Any, tables: Tables, snapshots: pd.Index, row: pd.Series) -> EnergyLimit:
    """Read a limit on what generators make, and on how far storage that is not cyclic runs down."""
    name = f"GlobalConstraint {row.name}"
    _check_constraint(n, snapshots, row, name)
    rates = _read_rates(tables["Carrier"], row, name)
    per_mwh = _count_generators(n, tables["Generator"], snapshots, row, rates)
    hours = n.snapshot_weightings.generators
    if n.has_investment_periods:
        hours = hours.mul(n.investment_period_weightings.years, level=0)
    storage = _count_storage(n, tables, rates)
    if n.has_investment_periods and len(storage):
        raise InputError(
            f"{name} counts the storage {listing(storage.index)} by its carrier, which cannot be "
            f"modelled with investment periods. {TO_IGNORE}"
        )
    bound = row.constant - storage.rate @ storage.initial
    limit = EnergyLimit(
        name=name,
        per_mw=per_mwh.mul(hours.loc[snapshots], axis=0),
        per_mwh_left=-storage.rate / storage.sign,
        minimum=-np.inf if row.sense == "<=" else bound,
        maximum=np.inf if row.sense == ">=" else bound,
        is_complete=len(snapshots) == len(n.snapshots),
    )
    if not _has_a_price(n, tables, row, rates, hours):
        return limit
    # The sign of `mu` has changed between versions of PyPSA, so the sense decides where it can.
    price = {"<=": abs(row.mu), ">=": -abs(row.mu), "==": -row.mu}[row.sense]
    weights = objective_weights(n)
    hours_per_weight = (hours / weights).where(weights > 0, 1.0).loc[snapshots]
    surcharge = price * per_mwh.mul(hours_per_weight, axis=0)
    return limit._replace(price=price, surcharge=surcharge)


def _check_constraint(n: Any, snapshots: pd.Index, row: pd.Series, name: str) -> None:
    if row.type not in ("primary_energy", "operational_limit"):
        raise InputError(f"{name} has the type {row.type!r}, which is not known. {TO_IGNORE}")
    if row.sense not in _SENSES:
        raise unknown("sense", row.sense, _SENSES, name)
    if np.isnan(row.constant):
        raise InputError(f"The constant of {name} is not a number.")
    if np.isnan(row.investment_period):
        return
    if not n.has_investment_periods:
        raise InputError(f"{name} has an investment_period, but the network has none.")
    if snapshots.get_level_values(0).nunique() > 1:
        raise InputError(
            f"{name} holds in only one investment_period. Pin a snapshot with snapshot or "
            f"--snapshot. {TO_IGNORE}"
        )


def _read_rates(carriers: pd.DataFrame, row: pd.Series, name: str) -> pd.Series:
    """Return what a MWh of each carrier counts, for those that count."""
    if row.type == "operational_limit":
        return pd.Series({row.carrier_attribute: 1.0})
    if row.carrier_attribute not in carriers:
        raise unknown("carrier_attribute", row.carrier_attribute, carriers.columns, name)
    rates = carriers[row.carrier_attribute].astype(float).fillna(0.0)
    return rates[rates != 0]


def _count_generators(
    n: Any, generators: pd.DataFrame, snapshots: pd.Index, row: pd.Series, rates: pd.Series
) -> pd.DataFrame:
    """Return what a MWh that each generator injects counts, with a row for each snapshot."""
    counted = generators[generators.carrier.isin(rates.index)]
    rate = counted.carrier.map(rates).astype(float) / counted.sign
    if row.type == "operational_limit":
        return pd.DataFrame(1.0, snapshots, counted.index) * rate
    efficiency = read_values(n, "Generator", "efficiency", counted, snapshots)
    has_a_curve = counted.index.isin(with_a_curve(n.components["Generator"], "efficiency"))
    refuse(
        has_a_curve | ~(efficiency.abs() > 0).all(),
        f"GlobalConstraint {row.name} counts Generator {{}}, whose efficiency must then be a "
        f"number other than 0, and no piecewise curve. {TO_IGNORE}",
    )
    return rate / efficiency


def _count_storage(n: Any, tables: Tables, rates: pd.Series) -> pd.DataFrame:
    """Return the `rate`, `sign`, `initial` level and solved `final` level of counted storage."""
    parts = []
    for kind in STORAGE:
        table = tables[kind]
        carrier = table.carrier
        if kind == "Store":  # Without a carrier of its own, it has that of its bus.
            carrier = carrier.mask(carrier == "", table.bus.map(tables["Bus"].carrier))
        is_cyclic = n.components[kind].static[CYCLIC[kind]].loc[table.index]
        counted = table[carrier.isin(rates.index) & ~is_cyclic]
        levels = read_values(n, kind, _LEVEL[kind], counted, n.snapshots[-1:])
        columns = {
            "rate": carrier[counted.index].map(rates),
            "sign": counted.sign,
            "initial": counted[INITIAL[kind]],
            "final": levels.iloc[0].fillna(0.0),
        }
        parts.append(pd.DataFrame(columns, dtype=float).rename(our_names(tables, kind)))
    return pd.concat(parts)


def _has_a_price(
    n: Any, tables: Tables, row: pd.Series, rates: pd.Series, hours: pd.Series
) -> bool:
    """Return whether a constraint's `mu` comes from a solve.

    A `mu` of 0 is also the default, and is a price only if an LP's solution keeps the limit.
    """
    if np.isnan(row.mu) or row.mu != 0:
        return not np.isnan(row.mu)
    generators = tables["Generator"]
    if not is_solved(n) or generators.committable.any():
        return False
    snapshots = n.snapshots
    if not np.isnan(row.investment_period):
        snapshots = snapshots[snapshots.get_level_values(0) == row.investment_period]
    per_mwh = _count_generators(n, generators, snapshots, row, rates)
    counted = generators.loc[per_mwh.columns]
    output = read_values(n, "Generator", "p", counted, snapshots).fillna(0.0) * counted.sign
    storage = _count_storage(n, tables, rates)
    total = (per_mwh * output).sum(axis=1) @ hours.loc[snapshots]
    total += storage.rate @ (storage.initial - storage.final)
    excess = (total - row.constant) / (1 + abs(row.constant))
    return bool({"<=": excess, ">=": -excess, "==": abs(excess)}[row.sense] <= 1e-6)
