"""The gradient of a layer's weighted outputs, for a batch of LPs or QPs.

Each way gets only what the one before could not prove right.

1. One adjoint solve for all members, on the active sets that they were solved with.
2. The same on the strongly active constraints, without those that a tie can give slack.
3. For the members at a kink, the same on the active sets that a rise of the inputs leads into.
4. The analysis of `Problem`, for one member and one parameter at a time.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sensitivity.analyse.analysis import Analysis
from sensitivity.analyse.member_gradient import RISE, Gradients, Kink, MemberGradient
from sensitivity.clock import time_limit
from sensitivity.compile.outputs import Outputs
from sensitivity.compile.program import OBJECTIVE
from sensitivity.qp import QP
from sensitivity.solve.batches import Optima, naming
from sensitivity.solve.stack_derivatives import ActiveSets, Verdict, entered_along
from sensitivity.solve.stack_kkt import members_of
from sensitivity.sparse import Array, Index, Mask, Triplets


def batch_gradients(optima: Optima, outputs: Outputs, weights: Array, columns: Index) -> Gradients:
    """∇θ of Σ weight · output for each member. Only these `columns` of θ are sure to be right."""
    search = _Search(optima, outputs, weights, columns)
    # Whatever a system without a solution gives, it fails its test and leaves a member unproven.
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        search.together()
    search.one_by_one()
    return search.gradients


class _Search:
    """Fills in `gradients`, and keeps track of the members and parameters that are proven."""

    def __init__(self, optima: Optima, outputs: Outputs, weights: Array, columns: Index) -> None:
        self._optima = optima
        self._outputs = outputs
        self._weights = weights
        self._columns = columns
        self.gradients = Gradients(np.zeros(optima.thetas.shape))
        self._is_proven = np.zeros(optima.thetas.shape, dtype=bool)
        self._is_unique = np.ones(len(weights), dtype=bool)

    def together(self) -> None:
        optima = self._optima
        members = np.flatnonzero(self._weights.any(axis=1) & ~optima.is_refined)
        if not len(members):
            return
        stack = members_of(optima.stack, members)
        sets = ActiveSets(stack, optima.condensed, optima.points.of(members))
        is_smooth = self._differentiate(members, sets)
        members = members[~(is_smooth & self._is_unique[members])]
        self._is_proven[members] = False
        if not len(members):
            return
        stack = members_of(optima.stack, members)
        equalities = (stack.lower == stack.upper).astype(np.int8)
        points = optima.points.of(members)._replace(side=equalities)
        sets = ActiveSets(stack, None, points, inside_ties=True)
        is_smooth = self._differentiate(members, sets)
        members = members[~is_smooth & sets.is_clear]
        if len(members):
            with time_limit(optima.solver.time_limit * len(members)):
                self._for_a_rise(members)

    def one_by_one(self) -> None:
        optima = self._optima
        is_unproven = ~self._is_proven
        if (on_value := self._outputs.on_value(self._weights)).any():
            slopes = self.gradients.by_theta / np.where(on_value != 0, on_value, 1)
            is_unproven |= optima.loses_value_slope(slopes) & (on_value != 0)
        is_unproven = is_unproven[:, self._columns] & self._weights.any(axis=1, keepdims=True)
        for member in np.flatnonzero(is_unproven.any(axis=1) | ~self._is_unique).tolist():
            columns = self._columns[is_unproven[member]]
            if self.gradients.not_unique and not len(columns):  # One is enough for the warning.
                continue
            with naming(member, len(self._weights)), time_limit(optima.solver.time_limit):
                analysis = Analysis(optima.alone(member), optima.solver)
                alone = MemberGradient(analysis, self._outputs, self._weights[member])
                if alone.is_unique and not self._is_unique[member]:  # The adjoint solve failed.
                    columns = self._columns
                alone.write(self.gradients, member, columns.tolist())

    def _differentiate(self, members: Index, sets: ActiveSets) -> Mask:
        """Take these members' gradients on `sets`. Returns those for which they hold all around."""
        self.gradients.by_theta[members], self._is_unique[members] = self._adjoint(members, sets)
        is_smooth = self._verdict(members, sets, self._columns).is_smooth
        self._is_proven[members] = is_smooth[:, None]
        return is_smooth

    def _for_a_rise(self, members: Index) -> None:
        """Take the right-hand derivatives, and prove them by parameter."""
        optima = self._optima
        stack = members_of(optima.stack, members)
        change = _change_along(optima, members, self._columns)[0]
        points = entered_along(change, stack, optima.points.of(members), optima.solver)
        sets = ActiveSets(stack, None, points, inside_ties=True)
        self.gradients.by_theta[members], self._is_unique[members] = self._adjoint(members, sets)
        pending = [self._columns]
        while pending:  # A mix of parameters that has no kink clears them all.
            group = pending.pop()
            verdict = self._verdict(members, sets, group)
            if len(group) > 1 and not verdict.is_smooth.all():
                pending += np.array_split(group, 2)
                continue
            is_proven = verdict.holds & (sets.is_clear | ~verdict.is_kink)
            self._is_proven[np.ix_(members, group)] = is_proven[:, None]
            for member in members[is_proven & verdict.is_kink].tolist():
                self.gradients.kinks.append(Kink(member, int(group[0]), RISE))

    def _adjoint(self, members: Index, sets: ActiveSets) -> tuple[Array, Mask]:
        """∇θ on the active sets, and the members whose weighted outputs are shown to be unique."""
        program = self._optima.program
        unit = self._optima.scaling
        atoms = self._optima.atoms[members]
        x = sets.points.x * unit.variable
        y = sets.points.y * unit.multiplier
        partials = self._outputs.partials(self._weights[members], x, atoms)
        a = partials.x * unit.variable / unit.cost
        v, w, is_unique = sets.adjoint(a, partials.y / unit.constraint)
        v = v * unit.variable
        w = w * unit.multiplier
        on_atoms = partials.atoms
        if partials.value.any():  # By the envelope theorem, its gradient is that of the Lagrangian.
            cost_slopes = program.function(OBJECTIVE).atom_gradient(x, atoms)
            on_atoms = on_atoms + partials.value * cost_slopes
            w = w - partials.value * y
        side = np.where(sets.side != 0, sets.side, np.sign(y))  # Even a tiny y has its bound.
        on_atoms = on_atoms + program.pull(side, x, y, v, w, atoms.shape[1])
        return program.parameters.pull_each(self._optima.thetas[members], on_atoms), is_unique

    def _verdict(self, members: Index, sets: ActiveSets, columns: Index) -> Verdict:
        """Whether the active sets hold as the parameters in `columns` rise at random rates."""
        change, exists, has_corner = _change_along(self._optima, members, columns)
        verdict = sets.verdict(change)
        return Verdict(verdict.holds & exists, verdict.is_kink | has_corner)


def _change_along(optima: Optima, members: Index, columns: Index) -> tuple[QP, Any, Any]:
    """The change of the scaled data as some parameters rise, each enough to matter.

    It also gives the members whose atoms all have a slope that way, and those with a corner.
    """
    direction = np.zeros(optima.thetas.shape[1])
    direction[columns] = optima.generic_rates[columns]
    ahead, back = optima.program.parameters.push_each(optima.thetas[members], direction)
    exists = np.isfinite(ahead).all(axis=-1)
    has_corner = (ahead != -back).any(axis=-1)
    change = optima.program.tangent(np.where(np.isfinite(ahead), ahead, 0))
    change = replace(change, P=_moving(change.P), A=_moving(change.A))
    return optima.scaling.apply(change), exists, has_corner


def _moving(change: Triplets) -> Triplets:
    """The entries that change in some member."""
    kept = np.atleast_2d(change.value).any(axis=0)
    return Triplets(change.row[kept], change.col[kept], change.value[..., kept], change.shape)
