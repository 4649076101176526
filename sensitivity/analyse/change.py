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
    """`data` holds dP, dq, dA and the change of the bounds. `terms` holds their sizes."""

    atoms: Array
    data: QP
    terms: QP

    @classmethod
    def along(cls, optimum: Optimum, direction: Array) -> "Change":
        program, scaling = optimum.program, optimum.scaling
        atoms = program.parameters.jvp(optimum.theta, direction)
        known = np.nan_to_num(atoms)
        parts = program.tangent(known), program.tangent_terms(known)
        sparse = (replace(qp, P=qp.P.without_zeros(), A=qp.A.without_zeros()) for qp in parts)
        return cls(atoms, *map(scaling.apply, sparse))

    @property
    def exists(self) -> bool:
        """False if some expression of the parameters has no derivative along the direction."""
        return not np.isnan(self.atoms).any()

    @cached_property
    def multiplies(self) -> bool:
        """True if a coefficient of a variable changes, beyond the linear costs."""
        return bool(self.data.A.value.any() or self.data.P.value.any())

    def at(self, point: CheckedPoint) -> "Linearised":
        d, terms, m = self.data, self.terms, self.data.m
        moved = np.concatenate([d.A @ point.x, np.zeros(d.n)])
        x_size, y_size = point.sizes.primal_scale[m:], point.sizes.multipliers[:m]
        forces = terms.P @ x_size + terms.q + terms.A.T @ y_size
        lengths = np.maximum(terms.lower, terms.upper)
        lengths[:m] += terms.A @ x_size
        cost = without_noise(d.P @ point.x + d.q + d.A.T @ point.y[:m], forces)
        lower, upper = (without_noise(bound - moved, lengths) for bound in (d.lower, d.upper))
        return Linearised(cost, lower, upper, DataScales(0, lengths, forces))


@dataclass(frozen=True, eq=False)
class Linearised:
    """The change of the gradient of the Lagrangian, and of each bound less its constraint's."""

    cost: Array
    lower: Array
    upper: Array
    origin: DataScales

    def bounds(self, side: Sides) -> Array:
        """Those that are active."""
        return np.where(side > 0, self.upper, self.lower) * (side != 0)

    def parting(self, qp: QP) -> Mask:
        """The constraints whose two bounds happen to meet, and move apart or across."""
        differ = without_noise(self.upper - self.lower, np.array(self.origin.primal_scale)) != 0
        return (qp.lower == qp.upper) & differ


def step_unit(optimum: Optimum, direction: Array) -> float:
    """The step along `direction` that changes the scaled data by about 1."""
    change, qp = Change.along(optimum, direction).data, optimum.kkt.qp
    limits = [change.lower / (1 + np.abs(qp.lower)), change.upper / (1 + np.abs(qp.upper))]
    size = max(map(largest, (change.P.value, change.q, change.A.value, *limits)))
    return 1 / size if size > 0 else 1.0
