"""How the scaled data of a problem change along one direction of its parameters."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sensitivity.qp import QP
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.refine.checked_point import CheckedPoint
from sensitivity.solve.refine.roundoff import DataScales, without_noise
from sensitivity.sparse import Array, Mask, Sides, largest


@dataclass(frozen=True, eq=False)
class Change:
    """The derivative of a scaled QP's data along a direction of θ.

    `atoms` is dφ. `data` holds dP, dq, dA and the change of the bounds, and `terms` the sum of the
    absolute values of the terms in each, which sets its round-off.
    """

    atoms: Array
    data: QP
    terms: QP

    @classmethod
    def along(cls, optimum: Optimum, direction: Array) -> "Change":
        def scaled(qp: QP) -> QP:
            sparse = replace(qp, P=qp.P.without_zeros(), A=qp.A.without_zeros())
            return optimum.scaling.apply(sparse)

        program = optimum.program
        atoms = program.parameters.jvp(optimum.theta, direction)
        known = np.nan_to_num(atoms)
        return cls(atoms, scaled(program.tangent(known)), scaled(program.tangent_terms(known)))

    @property
    def exists(self) -> bool:
        """Whether every expression of the parameters has a derivative along the direction."""
        return not np.isnan(self.atoms).any()

    @cached_property
    def moves_matrices(self) -> bool:
        """Whether dA or dP has an entry that is not 0."""
        return bool(self.data.A.value.any() or self.data.P.value.any())

    def at(self, point: CheckedPoint) -> "Linearised":
        """Return the right-hand side of the differentiated KKT conditions at a point."""
        d = self.data
        terms = self.terms
        m = d.m
        x_size = point.sizes.primal_scale[m:]
        y_size = point.sizes.multipliers[:m]
        dual_scale = terms.P @ x_size + terms.q + terms.A.T @ y_size
        primal_scale = np.maximum(terms.lower, terms.upper)
        primal_scale[:m] += terms.A @ x_size

        cost = without_noise(d.P @ point.x + d.q + d.A.T @ point.y[:m], dual_scale)
        activity_change = np.concatenate([d.A @ point.x, np.zeros(d.n)])
        lower = without_noise(d.lower - activity_change, primal_scale)
        upper = without_noise(d.upper - activity_change, primal_scale)
        return Linearised(cost, lower, upper, DataScales(0, primal_scale, dual_scale))


@dataclass(frozen=True, eq=False)
class Linearised:
    """`cost` is dP x + dq + dAᵀy. `lower` and `upper` are the change of each bound, less dC x."""

    cost: Array
    lower: Array
    upper: Array
    scales: DataScales

    def active_bounds(self, side: Sides) -> Array:
        """Return the change of each bound that `side` marks as active, and elsewhere 0."""
        return np.where(side > 0, self.upper, self.lower) * (side != 0)

    def splits_equality(self, qp: QP) -> Mask:
        """Mark the constraints whose two bounds happen to meet, and move apart or across."""
        gap = without_noise(self.upper - self.lower, np.array(self.scales.primal_scale))
        return (qp.lower == qp.upper) & (gap != 0)


def step_unit(optimum: Optimum, direction: Array) -> float:
    """Return the step along `direction` that changes the scaled data by about 1."""
    change = Change.along(optimum, direction).data
    qp = optimum.kkt.qp
    lower = change.lower / (1 + np.abs(qp.lower))
    upper = change.upper / (1 + np.abs(qp.upper))
    size = max(map(largest, (change.P.value, change.q, change.A.value, lower, upper)))
    return 1 / size if size > 0 else 1.0
