"""The voltages and flows of any AC solution, and their tables."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pomodel.network.ac_data import ACData
from sensitivity.compile.compiler import Compiler
from sensitivity.sparse import Array

_WIDEST_MVAR = 1e6


class ACState(NamedTuple):
    """The variables of `declare_state`. The flows have a row for each line, and two ends."""

    voltage: Array
    angle: Array
    reactive: Array
    active_flow: Array
    reactive_flow: Array

    @property
    def losses_mw(self) -> float:
        return float(self.active_flow.sum())

    def largest_mva(
        self, data: ACData, rise: Array | float = 0.0, fall: Array | float = 0.0
    ) -> Array:
        """At either end of each line, if its active flow may also `rise` or `fall` by so much.

        For a line that is rated by its current, this is the MVA of that current at 1 per unit.
        """
        forward = self.active_flow.T * [[1], [-1]]
        active = np.maximum(forward + rise, fall - forward)
        apparent = np.hypot(active, self.reactive_flow.T)
        current = apparent / self.voltage[data.ends]
        return np.where(data.lines.rated_by_current, current, apparent).max(axis=0)

    def buses(self, data: ACData) -> pd.DataFrame:
        columns = {"voltage_pu": self.voltage, "angle_deg": np.degrees(self.angle)}
        return pd.DataFrame(columns, data.buses.index)

    def lines(self, data: ACData) -> pd.DataFrame:
        return data.lines[["from_bus", "to_bus"]].assign(
            flow_mw=self.active_flow[:, 0],
            flow_mvar=self.reactive_flow[:, 0],
            loss_mw=self.active_flow.sum(axis=1),
            flow_mva=self.largest_mva(data),
        )

    def shared_out(self, data: ACData, sources: pd.DataFrame) -> pd.Series:
        """Each source's reactive power. Those at one bus use the same share of their ranges."""
        low = sources.qmin_mvar.clip(-_WIDEST_MVAR)
        span = sources.qmax_mvar.clip(upper=_WIDEST_MVAR) - low
        spans = data.at_buses(span)
        used = (self.reactive - data.at_buses(low)) / np.where(spans > 0, spans, np.inf)
        return low + span * used[data.buses.index.get_indexer(sources.bus)]


class Columns:
    """Where the variables of an `ACState` are in x."""

    def __init__(self, model: Any, compiler: Compiler) -> None:
        self.places = {
            name: np.array([compiler.column[id(v)] for v in model.component(name).values()], int)
            for name in ACState._fields
        }

    def state(self, x: Array) -> ACState:
        voltage, angle, reactive, *flows = (x[place] for place in self.places.values())
        return ACState(voltage, angle, reactive, *(each.reshape(-1, 2) for each in flows))
