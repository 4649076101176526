"""The dispatch of many periods, as labelled tables."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pomodel import InputError, System
from pomodel.display import Displayed
from pomodel.errors import listing
from pomodel.network.period_batch import Periods
from training.operation.exports import PlanInputs, SetPoints
from training.operation.pandapower_export import into_pandapower
from training.operation.pypsa_export import into_pypsa
from training.operation.sentences import ac_warnings, period_warnings

EMERGENCIES = ["shed_mw", "dump_mw", "overload_mw"]


@dataclass(frozen=True, eq=False, repr=False)
class Replay(Displayed):
    """What an operator does in real time. Each table has a row for each period with actuals.

    Attributes:
        output_mw: Each generator's real output.
        flow_mw: Each line's real flow.
        link_mw: What each DC link really takes from its from-bus.
        price: What one more MW of demand at each bus would cost then, in $/MWh.
        spill_mw: What each resource spills.
        costs: The `operating_cost` and its parts in $/h, and the totals `shed_mw`, `dump_mw` and
            `overload_mw` of emergency action. Overloads include those after an outage. If the
            system has quick-start units, `started_mw` is what real time had them make. On AC, there
            are also `losses_mw`, and the `voltage_excess_pu` of all buses together.
    """

    output_mw: pd.DataFrame
    flow_mw: pd.DataFrame
    link_mw: pd.DataFrame
    price: pd.DataFrame
    spill_mw: pd.DataFrame
    costs: pd.DataFrame

    def _overview(self) -> tuple[list[str], list[pd.DataFrame]]:
        return [f"Real time in {len(self.costs):,} periods, in $/h and MW."], [self.costs]


@dataclass(frozen=True, eq=False, repr=False)
class Schedule(Displayed):
    """The result of `Policy.dispatch`. Each table has a row for each period, by its time.

    A period without a dispatch has NaN in its row.

    Attributes:
        system: The system that was dispatched.
        dispatch_mw: Each generator's planned output.
        reserve_up_mw: Each generator's upward reserve.
        reserve_down_mw: Each generator's downward reserve.
        participation: Each generator's share of each resource's error. The columns are (generator,
            resource), for the generators that may hold reserve.
        flow_mw: Each line's flow at the forecast.
        loading: Each line's largest flow over the set, as a share of its limit.
        link_mw: What each DC link takes from its from-bus.
        outages: The rows of `Dispatch.outages` for all periods: each `line` that binds after an
            `outage`. Its index is the period's position, and the `time` is a column.
        price: The price at each bus, in $/MWh.
        resources: The columns are (quantity, resource), with the quantities `forecast_mw`,
            `lower_mw`, `upper_mw`, `curtailment_mw` and, if the contexts have it, `actual_mw`.
        costs: The `scheduled_cost` and its parts in $/h, and the `shortfall_penalty`.
        periods: The total `demand_mw`, the `shortfall_mw` that the dispatch leaves of the set, the
            `status` ("solved", "infeasible" or "failed"), a `note` with the cause, and whether
            real time was `replayed`. With a horizon or a commitment, it also has the `mip_gap`
            that was proved for the period's horizon, and 1 in `timed_out` if time ran out.
        on: 1 or 0, for each unit that is committable, starts quickly or has a ramp limit.
        energy_mwh: What each storage holds at the end of the period, if no reserve is called on.
        lowest_energy_mwh: What it holds if all up reserve is, from the start of the horizon.
        highest_energy_mwh: What it holds if all down reserve is called on.
        ramps: The rows of `HorizonDispatch.ramps` for all periods, indexed as `outages` are.
        zones: The columns are (quantity, zone), with the quantities of `Dispatch.zones`.
        real_time: The replay of the periods that have actuals; None if there are none.
        voltage_pu: For a plan on AC, each bus's voltage. Otherwise it has no columns.
        reactive_mvar: For a plan on AC, each generator's reactive power.
        ac_check: With `check_ac`, the rows of `ACCheck.cases`, indexed as `outages` are.
        ac_violations: With `check_ac`, the rows of `ACCheck.violations`, indexed as `outages` are.

    Examples:
        ```python
        day = policy.dispatch(system, tomorrow)
        day.dispatch_mw["G1"], day.resources["upper_mw"], day.price.max(axis=1)
        ```
    """

    system: System
    dispatch_mw: pd.DataFrame
    reserve_up_mw: pd.DataFrame
    reserve_down_mw: pd.DataFrame
    participation: pd.DataFrame
    flow_mw: pd.DataFrame
    loading: pd.DataFrame
    link_mw: pd.DataFrame
    outages: pd.DataFrame
    price: pd.DataFrame
    resources: pd.DataFrame
    costs: pd.DataFrame
    periods: pd.DataFrame
    zones: pd.DataFrame
    on: pd.DataFrame
    energy_mwh: pd.DataFrame
    lowest_energy_mwh: pd.DataFrame
    highest_energy_mwh: pd.DataFrame
    ramps: pd.DataFrame
    real_time: Replay | None
    _batches: list[Periods]
    voltage_pu: pd.DataFrame
    ac_check: pd.DataFrame
    ac_violations: pd.DataFrame
    reactive_mvar: pd.DataFrame

    def __len__(self) -> int:
        return len(self.periods)

    def to_pypsa(self, n: Any) -> Any:
        """A copy of a PyPSA network with this plan in it, ready for its `lpf`.

        Generators, storage, links and loads get their `p_set` in each period, and a limit that
        would contradict one is widened. The flows and the prices are in the results `p0` and
        `marginal_price`, the commitment in `status`, and stored energy in `state_of_charge` or `e`.
        The other results of an earlier solve are cleared. A resource or a storage that the network
        lacks is added. A plan on AC also sets `v_mag_pu_set`, and is ready for `pf`.

        The periods become the snapshots, and weights, ramp limits and minimum times follow their
        length. The network keeps its other snapshots only if the periods are among them and are as
        long, no snapshot is pinned, and no line is out.

        Args:
            n: The `pypsa.Network` that the system was read from. It is left unchanged.

        Raises:
            InputError: PyPSA cannot state the plan, as when a line is out in only some periods or
                an hour repeats.
        """
        return into_pypsa(self._set_points(), n)

    def to_pandapower(self, net: Any, period: Any = 0) -> Any:
        """A copy of a pandapower net with the plan of one period in it, ready for `rundcpp`.

        A plan on AC also sets the voltages and the reactive powers, and is ready for `runpp`. What
        is off or out in the period is out of service. A resource or a storage that the net lacks
        is added. Of several `ext_grid`s in an island, the later ones get the `va_degree` at which
        they give their planned outputs. A power flow counts a `dcline`'s losses otherwise than
        `rundcopp` does, so a load at its `to_bus` makes up the difference.

        Args:
            net: The `pandapowerNet` that the system was read from. It is left unchanged.
            period: The period's position, counted from 0, or its time.
        """
        index = self.periods.index
        if isinstance(period, int | np.integer):
            rows = np.flatnonzero(np.arange(len(self)) == period)
        else:
            rows = np.flatnonzero(index == period)
        if len(rows) != 1:
            raise InputError(f"No single period is {period!r}. They are {listing(index)}.")
        if self.periods.status.iloc[rows[0]] != "solved":
            raise InputError(f"Period {period} has no dispatch. {self.periods.note.iloc[rows[0]]}")
        return into_pandapower(self._set_points(), net, int(rows[0]))

    def _set_points(self) -> SetPoints:
        contexts = [context for batch in self._batches for context in batch]
        return SetPoints(
            inputs=PlanInputs(self.system, self.periods.index, Periods.of(contexts)),
            dispatch_mw=self.dispatch_mw,
            used_mw=self.resources.forecast_mw - self.resources.curtailment_mw,
            link_mw=self.link_mw,
            flow_mw=self.flow_mw,
            price=self.price,
            on=self.on,
            energy_mwh=self.energy_mwh,
            voltage_pu=self.voltage_pu,
            reactive_mvar=self.reactive_mvar,
        )

    def _overview(self) -> tuple[list[str], list[pd.DataFrame]]:
        cost = self.costs.scheduled_cost.mean()
        lines = [f"{len(self):,} periods, at a mean scheduled cost of {cost:,.0f} $/h."]
        lines += period_warnings(self.periods) + ac_warnings(self.ac_check, self.ac_violations)
        return lines, [totals(self).round(2)]


def totals(schedule: Schedule) -> pd.DataFrame:
    """Return each period's total demand, output, reserves and cost."""
    columns = {
        "demand_mw": schedule.periods.demand_mw,
        "dispatch_mw": schedule.dispatch_mw.sum(axis=1, skipna=False),
        "reserve_up_mw": schedule.reserve_up_mw.sum(axis=1, skipna=False),
        "reserve_down_mw": schedule.reserve_down_mw.sum(axis=1, skipna=False),
        "scheduled_cost": schedule.costs.scheduled_cost,
    }
    return pd.DataFrame(
        {name: column.to_numpy() for name, column in columns.items()}, schedule.periods.index
    )


def binding_outages(outages: pd.DataFrame) -> pd.DataFrame:
    """Count the `periods` in which each (line, outage) binds, with its largest `shortfall_mw`."""
    shortfall = outages.groupby(["line", "outage"], sort=False).shortfall_mw
    table = shortfall.agg(periods="size", shortfall_mw="max")
    return table.sort_values(["periods", "shortfall_mw"], ascending=False, kind="stable")


Tables = TypeVar("Tables", Schedule, Replay)


def concatenate(parts: Sequence[Tables]) -> Tables:
    """Join the schedules, or the replays, of consecutive periods."""
    joined: dict[str, Any] = {}
    for field in fields(parts[0]):
        values = [getattr(part, field.name) for part in parts]
        if field.name == "system":
            joined["system"] = values[0]
        elif field.name == "_batches":
            joined["_batches"] = [batch for batches in values for batch in batches]
        elif field.name == "real_time":
            replays = [replay for replay in values if replay is not None]
            joined["real_time"] = concatenate(replays) if replays else None
        else:
            joined[field.name] = concatenate_tables(values)
    return type(parts[0])(**joined)


def concatenate_tables(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join the rows of some tables. An empty one has no say in the columns' types."""
    return pd.concat([table for table in parts if len(table)] or parts)
