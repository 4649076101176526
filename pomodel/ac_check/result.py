"""The result of an AC check, as tables and in words."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pomodel.display import Displayed
from pomodel.errors import InputError, warn
from pomodel.network.layout import Layout
from pomodel.network.network import AC_TABLES, Network
from sensitivity import Solver
from sensitivity.core import nonlinear_solver

CASE_COLUMNS = [
    "converged",
    "losses_mw",
    "loading",
    "min_voltage_pu",
    "max_voltage_pu",
    "violations",
    "note",
]
VIOLATION_COLUMNS = ["case", "kind", "element", "value", "limit", "unit"]
WORDS = {
    "overload": "the flow on line {}",
    "angle": "the angle across line {}",
    "voltage": "the voltage at bus {}",
    "output": "the output of {}",
    "reactive": "the reactive power at bus {}",
}


@dataclass(frozen=True, eq=False, repr=False)
class ACCheck(Displayed):
    """The result of `Dispatch.check_ac`: AC power flows of one plan.

    The cases are the "forecast", and the largest "rise" and "fall" of the total supply within the
    set, each on the intact grid. The last three tables are indexed by (case, name), for the cases
    that converged within 25 Newton steps.

    The generators follow the errors as planned. They share the losses in proportion to their up
    reserves, or to their unused capacity if none holds any. They hold the voltages of the network,
    or of a plan on AC, until they reach a reactive limit, as with pandapower's `enforce_q_lims`.
    One bus holds its voltage even beyond its reactive limits: the reference bus, or under a plan on
    AC the bus with the widest reactive range.

    Attributes:
        cases: For each case, whether its power flow `converged`, and if not a `note` and no figure.
            The figures are the `losses_mw`, the highest `loading` of a line, `min_voltage_pu`,
            `max_voltage_pu` and the number of `violations`.
        violations: A row for each limit that is not kept, with its `case`, `element`, `value`,
            `limit` and `unit`. Its `kind` is "overload", "angle", "voltage", a generator's
            "output", or the "reactive" power at a bus.
        errors_mw: Each resource's error in each case.
        buses: Each bus's `voltage_pu` and `angle_deg`, and the `reactive_mvar` of its sources.
        lines: Each line's `flow_mw` and `flow_mvar` at its from-bus, its `loss_mw`, its `flow_mva`
            at the end where that is larger, and its `limit_mva`. For a line that is rated by its
            current, as in pandapower, `flow_mva` is the MVA of that current at 1 per unit.
        generators: Each generator's `output_mw`, its part `loss_mw` of what the plan lacks, and
            its `reactive_mvar`.
    """

    cases: pd.DataFrame
    violations: pd.DataFrame
    errors_mw: pd.DataFrame
    buses: pd.DataFrame
    lines: pd.DataFrame
    generators: pd.DataFrame

    def _overview(self) -> tuple[list[str], list[pd.DataFrame]]:
        failed = self.cases.note[~self.cases.converged]
        lines = [f"{case}: {note}" for case, note in failed.items()]
        lines.append(f"AC power flows, with {len(self.violations):,} limits exceeded.")
        tables = [self.cases.drop(columns="note").round(3), self.violations.round(3)]
        return lines, [table for table in tables if len(table)]


def check_can_run(layout: Layout, network: Network) -> None:
    """Refuse or warn before any plan is made. `network` is the one that the user holds."""
    nonlinear_solver(Solver("auto"), "AC")
    for name in AC_TABLES:
        if not getattr(network, name).equals(getattr(layout.network, name)):
            raise InputError(f"network.{name} has changed since the System was built. Build anew.")
    if np.isinf(layout.ac_data.buses.max_voltage_pu).all():
        warn("The network has no upper limits on voltages, so the AC check cannot hold it to any.")
