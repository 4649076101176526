"""A horizon that is solved, and each of its periods in the form that one period alone has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pomodel.engine.screening import Screen, Slopes, Solved
from pomodel.horizon.compiled import CompiledTies
from pomodel.horizon.data import HorizonData, Past
from pomodel.horizon.watch import Watch
from sensitivity.compile.joined import Joined
from sensitivity.solve.integers import WHOLE
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.parts import Part, parts_of, total_gradients
from sensitivity.solve.solvers import Solver
from sensitivity.sparse import Array, Mask


@dataclass(frozen=True, eq=False)
class SolvedHorizon:
    """`gap` is the share by which a better commitment might lower the cost, at the most."""

    optimum: Optimum
    program: Joined
    solver: Solver
    watches: Sequence[Watch]
    ties: CompiledTies
    data: HorizonData
    basis: Mask | None
    gap: float = 0.0
    timed_out: bool = False
    was_searched: bool = False

    def periods(self) -> list["SolvedPeriod"]:
        found, parts = [], parts_of(self.optimum, len(self.watches))
        for watch, part in zip(self.watches, parts, strict=True):
            state = watch.state(part.x, part.theta)
            shared = self.solver, part, state, watch.monitored, part.failures, True
            found.append(SolvedPeriod(watch.compiled, *shared, self, part))
        return found

    def table(self, name: str, names: Sequence[str]) -> pd.DataFrame:
        """A variable of the ties, with a row for each period and a column for each of `names`."""
        values = self.optimum.x[self.program.columns[-1][self.ties.columns(name)]]
        return pd.DataFrame(values.reshape(len(names), len(self.watches)).T, columns=list(names))

    def of_periods(self, name: str, keys: Sequence[str]) -> pd.DataFrame:
        """The same for a variable of the periods. It is 0 for a key that the variable lacks."""
        rows = []
        for watch, columns in zip(self.watches, self.program.columns, strict=False):
            variable, column = watch.compiled.model.component(name), watch.compiled.compiler.column
            x = self.optimum.x[columns]
            rows.append([x[column[id(variable[k])]] if k in variable else 0.0 for k in keys])
        return pd.DataFrame(rows, columns=list(keys), dtype=float)

    @cached_property
    def on(self) -> pd.DataFrame:
        """Each switched unit's status. Only a relaxed one lies between 0 and 1."""
        return self.of_periods("on", list(self.ties.model.units)).round(9) + 0.0

    @cached_property
    def energy(self) -> pd.DataFrame:
        return self.table("energy", list(self.ties.model.stores)).round(9) + 0.0

    @cached_property
    def energy_range(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The lowest and the highest level that the reserves allow."""
        holding = [s for s in self.energy if (s, 0) in self.ties.model.drawn]
        drawn, added = (
            self.table(name, holding).reindex(columns=self.energy.columns, fill_value=0.0)
            for name in ("drawn", "added")
        )
        return self.energy - drawn, self.energy + added

    @cached_property
    def ramps(self) -> pd.DataFrame:
        """Each ramp that holds the plan back, by the position of the period that it leads into."""
        first, rows = self.program.row_ranges[-1].start, []
        for name, way in (("ramp_up", "up"), ("ramp_down", "down"), ("link_ramp", None)):
            for (unit, t), row in self.ties.program.rows(self.ties.model.component(name)).items():
                force = self.optimum.y[first + row]
                is_running = way is None or self.on[unit][max(t - 1, 0) : t + 1].any()
                if abs(force) > self.tie_break and is_running:
                    rows.append((t, unit, way or ("up" if force > 0 else "down"), abs(force)))
        table = pd.DataFrame(rows, columns=["period", "unit", "direction", "price"])
        return table.astype({"period": int, "price": float}).sort_values("period", kind="stable")

    @cached_property
    def tie_break(self) -> float:
        """A price this small may be due to the regularisation alone."""
        return 1e-7 + 3 * np.abs(self.optimum.slope("regularization")).max(initial=0)

    def past(self) -> Past:
        """Where the next horizon begins."""
        before, units, model = self.data.past, list(self.ties.model.units), self.ties.model
        hours = self.data.step_hours
        is_on = self.on > 1 - WHOLE
        last = is_on.iloc[-1]
        lasted = hours * (is_on == last)[::-1].cumprod().sum()
        is_unchanged = (is_on == last).all() & (before.on != 1.0 - last)
        earlier = before.up_hours.where(last, before.down_hours).where(before.on.notna(), np.inf)
        lasted += earlier.fillna(np.inf).where(is_unchanged, 0)
        output, up, down = (
            self.of_periods(name, units).iloc[-1]
            for name in ("dispatch", "reserve_up", "reserve_down")
        )
        links = self.of_periods("link_flow", list(model.ramped_links)).iloc[-1]
        chosen = self.optimum.x[self.program.columns[-1][self.ties.columns("initial_energy")]]
        final = before.final_mwh.fillna(pd.Series(chosen, before.final_mwh.index))
        times = lasted.where(last, 0.0), lasted.where(~last, 0.0)
        return Past(*times, output - down, output + up, links, self.energy.iloc[-1], final)


@dataclass(frozen=True, eq=False)
class SolvedPeriod(Solved):
    """Its `optimum` is this `part` of its horizon's."""

    horizon: SolvedHorizon
    part: Part

    @cached_property
    def needed(self) -> Screen:
        """The first period also passes on where the simplex method ended, for the whole horizon."""
        watch = self.horizon.watches[self.part.member]
        return Screen(watch.lines, basis=None if self.part.member else self.horizon.basis)

    @property
    def unmet_losses(self) -> Mapping[str, float]:
        return self.horizon.watches[self.part.member].shortfalls(self.part.x)


def set_gradients(periods: Sequence[Solved], slopes: Sequence[Slopes]) -> list[dict[str, Array]]:
    """The gradient of the periods' losses, added up, by each one's set. It is one adjoint solve."""
    parts = [period.part for period in periods if isinstance(period, SolvedPeriod)]
    if not parts:
        return [period.set_gradient(own) for period, own in zip(periods, slopes, strict=True)]
    gradients = total_gradients(parts, slopes)
    return [p.compiled.set_fields(each) for p, each in zip(periods, gradients, strict=True)]
