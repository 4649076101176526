"""Small seeded systems with ramps, storage and commitment, for the tests of horizons."""

import numpy as np
import pandas as pd

from pomodel import Box, Network, Prices, Resource, System

UNHURRIED = {"mip_seconds": 1e6}
"""With this, a search ends at its gap however busy the machine is."""


def copper_plate(generators, units=None, storage=None, **rules):
    """One bus. Each argument maps a name to its row."""

    def table(rows):
        return pd.DataFrame.from_dict(rows or {}, orient="index")

    generators = table(generators).assign(bus="a")
    generators = generators.fillna({"pmin_mw": 0, "fixed_cost": 0, "quadratic_price": 0})
    storage = table(storage).assign(bus="a") if storage else table(None)
    buses = pd.DataFrame({"demand_mw": [100]}, ["a"])
    network = Network(buses, pd.DataFrame(), generators, units=table(units), storage=storage)
    return System(network, **{"horizon": 24} | UNHURRIED | rules)


def ring(seed, count=6, reserve_factor=0.3, curtailment=5, **rules):
    """Four buses with three committable units, a peaker, a battery and two farms."""
    rng = np.random.default_rng(seed)
    buses = list("abcd")
    lines = {"from_bus": buses, "to_bus": [*buses[1:], "a"], "reactance": rng.uniform(0.05, 0.2, 4)}
    lines |= {"limit_mw": rng.uniform(60, 90, 4), "emergency_limit_mw": [95, np.nan, 95, np.nan]}
    size = np.append(rng.uniform(90, 150, 3), 300)
    generators = {
        "bus": buses,
        "pmin_mw": np.append(rng.uniform(20, 40, 3), 0),
        "pmax_mw": size,
        "energy_price": np.append(rng.uniform(10, 40, 3), 90),
        "fixed_cost": np.append(rng.uniform(100, 500, 3), 0),
    }
    units = {
        "ramp_up_mw": rng.uniform(30, 60, 3),
        "ramp_down_mw": rng.uniform(30, 60, 3),
        "start_cost": rng.uniform(50, 600, 3),
        "min_up_hours": rng.integers(1, 4, 3),
        "min_down_hours": rng.integers(1, 4, 3),
    }
    battery = {"bus": "c", "discharge_mw": 30, "capacity_mwh": 70, "standing_loss": 0.01}
    battery |= {"efficiency_in": 0.9, "efficiency_out": 0.85, "least_mwh": 5}
    names = ["G1", "G2", "G3", "peak"]
    network = Network(
        pd.DataFrame({"demand_mw": [30, 50, 50, 120]}, buses),
        pd.DataFrame(lines, ["L1", "L2", "L3", "L4"]),
        pd.DataFrame(generators, names),
        cost_curves={"G1": [(0, 0), (60, 60), (150, 900)]},
        units=pd.DataFrame(units, names[:3]),
        storage=pd.DataFrame(battery, ["battery"]),
    )
    farms = [Resource("W1", "a", 100), Resource("W2", "c", 80)]
    prices = Prices(reserve_factor=reserve_factor, curtailment=curtailment)
    return System(network, farms, prices, **{"horizon": count, "mip_gap": 0} | UNHURRIED | rules)


def points(system, seed, count=None):
    """Contexts and boxes for one horizon."""
    rng = np.random.default_rng([seed, 1])
    count = count or system.horizon
    contexts = [system.context(rng.uniform(120, 330), rng.uniform(25, 60, 2)) for _ in range(count)]
    return contexts, [Box(rng.uniform(-4, 4, 2), rng.uniform(5, 18, 2)) for _ in range(count)]


def history(days, seed=0, start="2025-01-06", timezone=None):
    """Hours with an evening peak, and errors that last for some hours."""
    rng = np.random.default_rng(seed)
    count = 24 * days
    time = pd.date_range(start, periods=count, freq="h", tz=timezone)
    demand = 220 + 80 * np.sin((time.hour - 12) * np.pi / 12) + rng.normal(0, 8, count)
    table = pd.DataFrame({"time": time, "demand": demand})
    for name in ("W1", "W2"):
        table[f"{name}_forecast"] = forecast = rng.uniform(15, 60, count)
        error = np.convolve(rng.normal(0, 0.15, count), np.ones(3), "same") * forecast
        table[f"{name}_actual"] = np.clip(forecast + error, 0, 80)
    return table
