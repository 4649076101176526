"""Small systems on AC, and a power balance that shares no code with the toolkit."""

from dataclasses import replace
from functools import cache

import numpy as np

from pomodel import Box, RobustOPF
from tests.support import study

BOX = Box([2, -3], [20, 30])


@cache
def case5():
    return replace(study("case5").system, ac=True)


@cache
def opf5(set_type=Box, plan_on_dc=False):
    return RobustOPF(case5(), set_type=set_type, recourse="redispatch", plan_on_dc=plan_on_dc)


def injections(network, buses, out=()):
    """The MVA that these voltages send from each bus into the lines, by complex algebra."""
    voltage = buses.voltage_pu * np.exp(1j * np.radians(buses.angle_deg))
    current = 0 * voltage
    for name, line in network.lines.drop(list(out)).iterrows():
        own, start, end = network.ac_lines.loc[name], line.from_bus, line.to_bus
        ratio = own.tap * np.exp(1j * np.radians(line.shift_deg))
        inner = voltage[start] / ratio
        through = (inner - voltage[end]) / (own.resistance + 1j * line.reactance / own.tap)
        current[start] += (through + 0.5j * own.charging * inner) / np.conj(ratio)
        current[end] += -through + 0.5j * own.charging * voltage[end]
    return 100 * voltage * np.conj(current)


def at_buses(network, values, buses):
    return values.groupby(buses).sum().reindex(network.buses.index, fill_value=0.0)
