"""The paper's 5-bus system."""

import pandas as pd

from pomodel import Network, Prices, Resource, System


def five_bus_system(second_farm_bus: str = "5") -> System:
    """Configuration A has the second farm at bus 5, and configuration B at bus 2."""
    buses = pd.DataFrame({"demand_mw": [0, 300, 300, 400, 0]}, index=[1, 2, 3, 4, 5])
    lines = pd.DataFrame(
        {
            "from_bus": [1, 1, 1, 2, 3, 4],
            "to_bus": [2, 4, 5, 3, 4, 5],
            "reactance": [0.0281, 0.0304, 0.0064, 0.0108, 0.0297, 0.0297],
            "limit_mw": [320, 152, 176, 80, 80, 192],
        },
        index=["L1", "L2", "L3", "L4", "L5", "L6"],
    )
    generators = pd.DataFrame(
        {
            "bus": [1, 1, 3, 4, 5],
            "pmax_mw": [40, 170, 520, 200, 600],
            "energy_price": [14, 15, 30, 40, 10],
            "reserve_price": [80, 80, 15, 30, 80],
        },
        index=["G1", "G2", "G3", "G4", "G5"],
    )
    farms = [Resource("W1", "3", 200), Resource("W2", second_farm_bus, 300)]
    prices = Prices(exceedance=2_000, shortfall=100_000, curtailment=1_000)
    return System(Network(buses, lines, generators), farms, prices)
