"""Why a horizon's plan is what it is, and how it moves, with its integers fixed."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pomodel.explain.explanation import Explanation, Names, parameter_columns, worst_left_out
from pomodel.explain.quantities import Quantities, objective_gradient
from pomodel.explain.wording import limit_of
from pomodel.horizon.solved import SolvedHorizon
from pomodel.horizon.wording import Located, member_at, tied_limit
from sensitivity import Solution
from sensitivity.analyse.analysis import Analysis
from sensitivity.solve.checked import Guess, solve_checked
from sensitivity.solve.optimum import Optimum
from sensitivity.sparse import Array, Mask

_OF_THE_COMMITMENT = ("on", "on_least", "on_most", "tied_cost")


class HorizonExplanation(Explanation):
    """With several periods, an element is labelled as in "G1 in 2025-04-28 17:00:00"."""

    def __init__(self, solved: SolvedHorizon) -> None:
        self._horizon, self._periods, self._program = solved, solved.periods(), solved.program
        self._compiled, self._solver = solved.watches[0].compiled, solved.solver
        self._analysis = Analysis(solved.optimum, solved.solver)
        self._optimum, self._quantities = self._analysis.optimum, _Quantities(solved)
        self.solution = Solution(self._analysis)

    def describe(self, constraint: str, as_change: bool = False) -> str:
        if constraint not in self._positions:
            return self._left_out(constraint, as_change)
        position = self._positions[constraint]
        member = member_at(self._program, position)
        period, limit = self._periods[member.period], tied_limit(member)
        if limit is None and _is_of_the_horizon(member):
            return when(self._horizon, member.period, f"{member.name} holds")
        limit = limit or limit_of(period, period.part, member.position)
        is_active = self._analysis.structure.active[position]
        return when(self._horizon, member.period, limit.said(as_change, is_active))

    def _left_out(self, constraint: str, as_change: bool) -> str:
        place, _, line = constraint.partition("].")
        t = place.removeprefix("period[")
        text = super().describe(line or constraint, as_change)
        return when(self._horizon, int(t), text) if t.isdecimal() else text

    def _limits(self) -> Mask:
        """Those of the ties count only if they hold the plan back, and the commitment is given."""
        limits, y = super()._limits(), self._horizon.optimum.y
        has_a_price = np.abs(y) > self._horizon.tie_break
        for position in np.flatnonzero(limits | has_a_price):
            member = member_at(self._program, int(position))
            if member.owner == "loss" and member.kind == "made_up":  # An equality, but a choice.
                limits[position] = True
            elif _is_of_the_horizon(member):
                limits[position] &= tied_limit(member) is not None and has_a_price[position]
        return limits

    def _fresh(self) -> Callable[[Array], Optimum]:
        start = Guess(self._optimum.x, self._optimum.y)
        return lambda theta: solve_checked(self._program, theta, self._solver, start)

    def _overload(self, x: Array, theta: Array) -> tuple[float, str]:
        found, program = [], self._program
        for t, watch in enumerate(self._horizon.watches):
            state = watch.state(x[program.columns[t]], theta[program.parameters.thetas[t]])
            overload, name = worst_left_out(state, watch.compiled, watch.monitored)
            found.append((overload, f"period[{t}].{name}"))
        return max(found)

    def _columns(self, wrt: Names) -> tuple[list[int], pd.MultiIndex]:
        return parameters_of(self._horizon, wrt)


def parameters_of(solved: SolvedHorizon, wrt: Names) -> tuple[list[int], pd.MultiIndex]:
    """The positions in θ of these Params of all periods, and their labels."""
    columns, labels = [], []
    for t, watch in enumerate(solved.watches):
        own, index = parameter_columns(watch.compiled, wrt)
        columns += [solved.program.parameters.thetas[t].start + k for k in own]
        labels += [(name, when(solved, t, element)) for name, element in index]
    return columns, pd.MultiIndex.from_tuples(labels, names=["wrt", "parameter"])


def marginal_costs(solved: SolvedHorizon, wrt: Names) -> pd.Series:
    """The objective's gradient from the multipliers alone, which is quick at any size."""
    columns, labels = parameters_of(solved, wrt)
    return pd.Series(objective_gradient(solved.optimum)[columns] + 0.0, labels, dtype=float)


def when(solved: SolvedHorizon, period: int, text: str) -> str:
    return f"{text} in {solved.data.labels[period]}".strip() if len(solved.watches) > 1 else text


def _is_of_the_horizon(member: Located) -> bool:
    """False for what a period has when it is solved alone."""
    commits = member.owner is None and member.kind in _OF_THE_COMMITMENT
    return member.is_tie or member.owner == "loss" or commits


class _Quantities(Quantities):
    """The objective in $, then each period's decisions, and then all their prices."""

    def __init__(self, solved: SolvedHorizon) -> None:
        self._program = program = solved.program
        self._each = [Quantities(watch.compiled) for watch in solved.watches]
        places = zip(self._each, program.parameters.thetas, strict=False)
        self.demand = np.concatenate([own.demand + place.start for own, place in places])
        self.weights = solved.data.values["weight"].repeat(len(self._each[0].demand))
        labels = [
            (of, when(solved, t, element))
            for is_price in (False, True)
            for t, own in enumerate(self._each)
            for of, element in own.index[1:]
            if (of == "price") == is_price
        ]
        self.index = pd.MultiIndex.from_tuples(
            [("objective", ""), *labels], names=["of", "element"]
        )

    def primal(self, x: Array, theta: Array) -> Array:
        each = zip(self._each, self._program.columns, self._program.parameters.thetas, strict=False)
        return np.concatenate([own.primal(x[k], theta[place]) for own, k, place in each])

    def primal_change(self, x: Array, theta: Array, dx: Array, direction: Array) -> Array:
        each = zip(self._each, self._program.columns, self._program.parameters.thetas, strict=False)
        changes = [own.primal_change(x[k], theta[p], dx[k], direction[p]) for own, k, p in each]
        return np.concatenate(changes)
