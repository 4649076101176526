"""The solution as one parameter moves through a range of values, and the kinks on the way."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sensitivity.analyse.analysis import Analysis
from sensitivity.analyse.labels import Labels
from sensitivity.errors import (
    ConditioningWarning,
    InfeasibleError,
    ModelError,
    SolverError,
    UnboundedError,
    listing,
)
from sensitivity.solve.optimum import Optimum
from sensitivity.sparse import Array, largest

PRECISION = 1e-7
"""A kink is located to this share of the range."""

MAX_KINKS = 10
"""The limit on kinks between two neighbouring values. A non-unique solution may have any number."""

MAX_LINES = 10
"""A panel of the plot draws at most this many curves, and names at most this many kinks."""


class _Sample(NamedTuple):
    """A value of the parameter, with the optimum there or else None."""

    value: float
    optimum: Optimum | None

    def changes(self, other: "_Sample") -> list[str]:
        """Return the names of the constraints whose state differs between the two samples."""
        if self.optimum is None or other.optimum is None:
            return [] if self.optimum is other.optimum else ["no solution"]
        qp = self.optimum.qp
        names = self.optimum.program.constraint_names
        differ = (self.optimum.kkt.side != other.optimum.kkt.side) & (qp.lower != qp.upper)
        return [names[k] for k in np.flatnonzero(differ)]


class Sweep:
    """The result of `Problem.sweep`. Each table has a row for each value of the parameter.

    A row is NaN where the model is infeasible or unbounded. So is one, with a warning, where the
    solver fails.

    Attributes:
        objective: The optimal value.
        variables: A column for each variable.
        duals: A column for each constraint, and for the bounds of each variable that has any.
        kinks: The constraints that become tight or slack, by the value at which they do so.
    """

    def __init__(
        self, solve: Callable[[float], Analysis], name: str, values: Array, sign: float
    ) -> None:
        self._solve = solve
        self._name = name
        self._sign = sign
        samples = [self._sample(value, is_asked=True) for value in values.tolist()]
        solved = [sample.optimum for sample in samples if sample.optimum is not None]
        if not solved:
            raise InfeasibleError(f"The model has no solution at any of these values of {name}.")
        self._first = solved[0]
        self._precision = max(PRECISION * np.ptp(values), 1e-14 * largest(values))
        self.objective, self.variables, self.duals = self._tables(samples)
        samples.sort(key=lambda sample: sample.value)
        self._path = samples[:1]
        kinks: dict[float, list[str]] = {}
        for sample in samples[1:]:
            self._extend_path(sample, kinks)
        index = pd.Index(kinks, dtype=float, name=name)
        self.kinks = pd.Series([*kinks.values()], index, dtype=object, name="constraints")

    def plot(self, of: Any = None) -> Any:
        """Draw the variables, the duals and the optimal value, with a dotted line at each kink.

        Args:
            of: The variables to draw. By default, these are the ten that move most.

        Returns:
            The matplotlib figure.
        """
        import matplotlib.pyplot as plt

        objective, variables, duals = self._tables(self._path)
        if of is None:
            variables = _moving_most(variables)
        else:
            variables = variables.iloc[:, Labels(list(variables), "variable").select(of)]
        duals = _moving_most(duals.loc[:, (duals.abs() > 0).any()])
        figure, axes = plt.subplots(3, sharex=True, figsize=(7.5, 7), layout="constrained")
        panels = {"Variables": variables, "Duals": duals, "Optimal value": objective.to_frame()}
        for ax, (title, table) in zip(axes, panels.items(), strict=True):
            lines = ax.plot(table.index, table.to_numpy())
            for value in self.kinks.index:
                ax.axvline(value, color="0.5", linestyle=":", linewidth=1)
            if lines and ax is not axes[-1]:
                ax.legend(lines, table.columns, loc="upper left", bbox_to_anchor=(1, 1))
            ax.set_ylabel(title)
        axes[-1].set_xlabel(self._name)
        if 0 < len(self.kinks) <= MAX_LINES:
            names = [listing(each, 2) for each in self.kinks]
            top = axes[0].secondary_xaxis("top")
            top.set_xticks(self.kinks.index, names, rotation=30, ha="left", fontsize=8)
        return figure

    def _sample(self, value: float, is_asked: bool) -> _Sample:
        """Solve at one value. Warn only if it `is_asked` for, as bisection seeks hard points."""
        where = f"At {self._name} = {value:g}: "
        try:
            analysis = self._solve(value)
        except (InfeasibleError, UnboundedError):
            return _Sample(value, None)
        except SolverError as error:
            if is_asked:
                warnings.warn(f"{where}{error}", ConditioningWarning, stacklevel=2)
            return _Sample(value, None)
        if is_asked:
            analysis.report(where)
        return _Sample(value, analysis.optimum)

    def _extend_path(self, end: _Sample, kinks: dict[float, list[str]]) -> None:
        """Extend the path to `end`, and find each change of the active set by bisection."""
        for _ in range(MAX_KINKS):
            before = self._path[-1]
            after = end
            if not before.changes(after):
                break
            while after.value - before.value > self._precision:
                middle = self._sample((before.value + after.value) / 2, is_asked=False)
                if before.changes(middle):
                    after = middle
                else:
                    before = middle
            self._path += [before, after]
            # At a vertex, one constraint may join just before another leaves. That is one kink.
            near = [value for value in kinks if after.value - value < 4 * self._precision]
            names = kinks.setdefault(near[0] if near else after.value, [])
            names += [name for name in before.changes(after) if name not in names]
        self._path.append(end)

    def _tables(self, samples: list[_Sample]) -> tuple[pd.Series, pd.DataFrame, pd.DataFrame]:
        program = self._first.program
        index = pd.Index([sample.value for sample in samples], name=self._name)
        objective = pd.Series(np.nan, index, name="objective")
        variables = pd.DataFrame(np.nan, index, program.variable_names)
        duals = pd.DataFrame(np.nan, index, program.constraint_names)
        for row, (_, optimum) in enumerate(samples):
            if optimum is not None:
                objective.iloc[row] = self._sign * optimum.value()
                variables.iloc[row] = optimum.x + 0.0
                duals.iloc[row] = 0.0 - self._sign * optimum.y
        return objective, variables, duals.loc[:, self._first.has_dual]


def sweep_values(values: Any) -> Array:
    """Return the user's values for a sweep as an array. Raise if they are not fit for one."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != 1 or len(array) < 2 or not np.isfinite(array).all():
        raise ModelError("A sweep needs a list of at least two finite values.")
    return array


def _moving_most(table: pd.DataFrame) -> pd.DataFrame:
    chosen = (table.max() - table.min()).nlargest(MAX_LINES).index
    return table.loc[:, table.columns.isin(chosen)]
