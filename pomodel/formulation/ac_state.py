"""The voltages and flows of AC solutions, and their columns in the result tables."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pomodel.network.ac_tables import ACData
from sensitivity.core import Array

_WIDEST_MVAR = 1e6


class ACState(NamedTuple):
    """The variables of `declare_state`, for one solution or with a first axis for several.

    The flows have an axis for the lines, and one for their two ends.
    """

    voltage: Array
    angle: Array
    reactive: Array
    active_flow: Array
    reactive_flow: Array

    @classmethod
    def of(cls, read: Callable[[str], Array]) -> "ACState":
        """Read the state off the outputs of a model."""
        return cls(*map(read, cls._fields))

    @property
    def losses_mw(self) -> Array:
        return self.active_flow.sum(axis=(-2, -1))

    def largest_mva(self, data: ACData, rise: Array | float = 0, fall: Array | float = 0) -> Array:
        """Return the larger MVA of each line's ends, if its active flow may also `rise` or `fall`.

        For a line that is rated by its current, this is the MVA of that current at 1 per unit.
        """
        forward = self.active_flow * [1, -1]
        active = np.maximum(forward + np.expand_dims(rise, -1), np.expand_dims(fall, -1) - forward)
        apparent = np.hypot(active, self.reactive_flow)
        current = apparent / self.voltage[..., data.ends.T]
        is_rated_by_current = data.lines.rated_by_current.to_numpy(dtype=bool)[:, None]
        return np.where(is_rated_by_current, current, apparent).max(axis=-1)

    def bus_columns(self) -> dict[str, Array]:
        return {"voltage_pu": self.voltage, "angle_deg": np.degrees(self.angle)}

    def line_columns(self, data: ACData) -> dict[str, Array]:
        return {
            "flow_mw": self.active_flow[..., 0],
            "flow_mvar": self.reactive_flow[..., 0],
            "loss_mw": self.active_flow.sum(axis=-1),
            "flow_mva": self.largest_mva(data),
        }


def reactive_by_source(at_buses: Array, data: ACData, sources: pd.DataFrame) -> pd.Series:
    """Share out each bus's reactive power. Its sources use the same share of their ranges."""
    low = sources.qmin_mvar.clip(-_WIDEST_MVAR)
    span = sources.qmax_mvar.clip(upper=_WIDEST_MVAR) - low
    spans = data.at_buses(span)
    used = (at_buses - data.at_buses(low)) / np.where(spans > 0, spans, np.inf)
    return low + span * used[data.buses.index.get_indexer(sources.bus)]
