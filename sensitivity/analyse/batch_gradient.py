"""The gradient of a layer's weighted outputs, for a batch of LPs or QPs.

There are four methods, and each gets only what the one before could not prove right.

1. One adjoint solve for all members, on the active sets that they were solved with.
2. The same on the strongly active constraints, without those that a tie can give slack.
3. For the members at a kink, the same on the active sets that a rise of the inputs leads into.
4. The analysis of `Problem`, for one member and one parameter at a time.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sensitivity.analyse.active_sets import ActiveSets, PathCheck, active_sets_after_step
from sensitivity.analyse.analysis import Analysis
from sensitivity.analyse.member_gradient import RISE, Gradients, Kink, MemberGradient
from sensitivity.analyse.precision import has_imprecise_gradient
from sensitivity.clock import time_limit
from sensitivity.compile.outputs import Outputs
from sensitivity.compile.program import OBJECTIVE
from sensitivity.qp import QP, Points
from sensitivity.solve.conditioning import warn_if_ill_conditioned
from sensitivity.solve.optima import Optima, naming
from sensitivity.solve.single import report_fallback, solve_single
from sensitivity.solve.solvers import Solver
from sensitivity.sparse import Array, Index, Mask, Triplets


def batch_gradients(
    optima: Optima, solver: Solver, outputs: Outputs, weights: Array, columns: Index
) -> Gradients:
    """Return ∇θ of Σ weight · output for each member. Only these `columns` of θ are reliable."""
    method = _BatchGradient(optima, solver, outputs, weights, columns)
    # Whatever a system without a solution gives, it fails its test and leaves a member unproven.
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        method.differentiate_together()
    method.differentiate_one_by_one()
    return method.gradients


class _BatchGradient:
    """Fills in `gradients`, and keeps track of the members and parameters that are proven."""

    def __init__(
        self, optima: Optima, solver: Solver, outputs: Outputs, weights: Array, columns: Index
    ) -> None:
        self._optima = optima
        self._solver = solver
        self._outputs = outputs
        self._weights = weights
        self._columns = columns
        self.gradients = Gradients(np.zeros(optima.thetas.shape))
        self._is_proven = np.zeros(optima.thetas.shape, dtype=bool)
        self._is_unique = np.ones(len(weights), dtype=bool)

    def differentiate_together(self) -> None:
        """Apply methods 1 to 3, each of which takes many members at once."""
        optima = self._optima
        members = np.setdiff1d(np.flatnonzero(self._weights.any(axis=1)), list(optima.singles))
        if not len(members):
            return
        batch = optima.scaled.qp.take(members)
        sets = ActiveSets(batch, optima.scaled.condensed, self._points.take(members))
        is_smooth = self._differentiate(members, sets)
        members = members[~(is_smooth & self._is_unique[members])]
        self._is_proven[members] = False
        if not len(members):
            return
        batch = optima.scaled.qp.take(members)
        equalities = (batch.lower == batch.upper).astype(np.int8)
        points = self._points.take(members)._replace(side=equalities)
        sets = ActiveSets(batch, None, points, inside_ties=True)
        is_smooth = self._differentiate(members, sets)
        members = members[~is_smooth & sets.is_clear]
        if len(members):
            with time_limit(self._solver.time_limit, len(members)):
                self._right_derivatives(members)

    def differentiate_one_by_one(self) -> None:
        """Apply method 4 to every member and parameter that is not proven yet."""
        optima = self._optima
        is_unproven = ~self._is_proven
        on_value = self._outputs.on_value(self._weights)
        if on_value.any() and self._is_proven.any():
            of_value = self.gradients.by_theta / np.where(on_value != 0, on_value, 1)
            is_unproven |= has_imprecise_gradient(optima, of_value) & (on_value != 0)
        is_unproven = is_unproven[:, self._columns] & self._weights.any(axis=1, keepdims=True)
        for member in np.flatnonzero(is_unproven.any(axis=1) | ~self._is_unique).tolist():
            columns = self._columns[is_unproven[member]]
            if self.gradients.not_unique and not len(columns):  # One is enough for the warning.
                continue
            with naming(member, len(self._weights)), time_limit(self._solver.time_limit):
                alone = MemberGradient(self._analysis(member), self._outputs, self._weights[member])
                if alone.is_unique and not self._is_unique[member]:  # The adjoint solve failed.
                    columns = self._columns
                alone.write(self.gradients, member, columns.tolist())

    @cached_property
    def _points(self) -> Points:
        return self._optima.scaled_points

    def _analysis(self, member: int) -> Analysis:
        """Analyse one member as `Problem` does, with the same warnings."""
        optima = self._optima
        if member in optima.singles:
            optimum = optima.singles[member]
            return optimum.analysis or Analysis(optimum, self._solver)
        optimum = solve_single(optima.program, optima.thetas[member], self._solver)
        report_fallback(optimum.solver, optimum.failures)
        warn_if_ill_conditioned(optimum)
        return Analysis(optimum, self._solver)

    def _differentiate(self, members: Index, sets: ActiveSets) -> Mask:
        """Store these members' gradients on `sets`, and mark those that hold on both sides."""
        self.gradients.by_theta[members], self._is_unique[members] = self._adjoint(members, sets)
        is_smooth = self._check_path(members, sets, self._columns).is_smooth
        self._is_proven[members] = is_smooth[:, None]
        return is_smooth

    def _right_derivatives(self, members: Index) -> None:
        """Take the right-hand derivatives, and prove them by parameter."""
        optima = self._optima
        batch = optima.scaled.qp.take(members)
        change = self._change_along(members, self._columns)[0]
        points = active_sets_after_step(change, batch, self._points.take(members), self._solver)
        sets = ActiveSets(batch, None, points, inside_ties=True)
        self.gradients.by_theta[members], self._is_unique[members] = self._adjoint(members, sets)
        pending = [self._columns]
        while pending:  # A mix of parameters that has no kink clears them all.
            group = pending.pop()
            check = self._check_path(members, sets, group)
            if len(group) > 1 and not check.is_smooth.all():
                pending += np.array_split(group, 2)
                continue
            is_proven = check.holds & (sets.is_clear | ~check.is_kink)
            self._is_proven[np.ix_(members, group)] = is_proven[:, None]
            for member in members[is_proven & check.is_kink].tolist():
                self.gradients.kinks.append(Kink(member, int(group[0]), RISE))

    def _adjoint(self, members: Index, sets: ActiveSets) -> tuple[Array, Mask]:
        """Return ∇θ on the active sets, and mark the members whose weighted outputs are unique."""
        program = self._optima.program
        unit = self._optima.scaled.scaling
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
            of_objective = program.function(OBJECTIVE).atom_gradient(x, atoms)
            on_atoms = on_atoms + partials.value * of_objective
            w = w - partials.value * y
        side = np.where(sets.side != 0, sets.side, np.sign(y))  # Even a tiny y has its bound.
        on_atoms = on_atoms + program.vjp(side, x, y, v, w, atoms.shape[1])
        return program.parameters.vjp_each(self._optima.thetas[members], on_atoms), is_unique

    def _check_path(self, members: Index, sets: ActiveSets, columns: Index) -> PathCheck:
        """Test the active sets as the parameters in `columns` rise at random rates."""
        change, exists, has_corner = self._change_along(members, columns)
        check = sets.check_path(change)
        return PathCheck(check.holds & exists, check.is_kink | has_corner)

    def _change_along(self, members: Index, columns: Index) -> tuple[QP, Any, Any]:
        """Return the change of the scaled data as some parameters rise, each enough to matter.

        Also mark the members whose atoms all have a derivative, and those with a corner.
        """
        optima = self._optima
        direction = np.zeros(optima.thetas.shape[1])
        direction[columns] = self._generic_rates[columns]
        forward, backward = optima.program.parameters.jvp_each(optima.thetas[members], direction)
        exists = np.isfinite(forward).all(axis=-1)
        has_corner = (forward != -backward).any(axis=-1)
        change = optima.program.tangent(np.where(np.isfinite(forward), forward, 0))
        change = replace(change, P=_nonzero_entries(change.P), A=_nonzero_entries(change.A))
        return optima.scaled.scaling.apply(change), exists, has_corner

    @cached_property
    def _generic_rates(self) -> Array:
        """A random rate for each parameter, at which it changes the scaled data by about 1."""
        optima = self._optima
        on_atoms = np.broadcast_to(_atom_effects(optima), optima.atoms.shape)
        effects = np.abs(optima.program.parameters.vjp_each(optima.thetas, on_atoms))
        largest = np.fmax.reduce(effects)
        rates = np.random.default_rng(0).uniform(1, 2, len(largest))
        return rates / np.where(largest > 0, largest, 1)


def _atom_effects(optima: Optima) -> Array:
    """Return the largest change of the scaled data that a change of 1 in each atom makes."""
    program = optima.program
    unit = optima.scaled.scaling
    A, P, q = program.moving_terms
    bounds = program.moving_bounds
    scales = (
        (A, unit.variable[A.j] / unit.constraint[A.i]),
        (P, unit.variable[P.i] * unit.variable[P.j] / unit.cost),
        (q, unit.variable[q.i] / unit.cost),
        (bounds, 1 / unit.constraint[bounds.i]),
    )
    effects = np.zeros(optima.atoms.shape[1])
    for terms, scale in scales:
        np.maximum.at(effects, terms.atom, np.abs(terms.weight) * scale)
    return effects


def _nonzero_entries(change: Triplets) -> Triplets:
    """Keep the entries that change in some member."""
    return change.where(np.asarray(np.atleast_2d(change.value).any(axis=0)))
