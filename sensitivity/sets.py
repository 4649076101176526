"""Uncertainty sets for any model, each given by its support function.

A constraint a·ξ + b ≤ 0 holds for every ξ in a set U just if  h(a) + b ≤ 0,  where
h(a) = max over U of a·ξ  is the support function of U. Each set here states h(a) and h(−a) twice:
in numbers, and as linear Pyomo expressions.

For `support`, a set's fields are arrays, which may have a batch axis in front. For
`support_expressions`, they are the Params that `declare_fields` puts on a block.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sensitivity.norms import polygonal_norm, polygonal_norm_expression
from sensitivity.sparse import Array

Row = dict[Any, Any]
"""A Pyomo expression for each entry of ξ, by its index."""


class SupportFunction:
    """The base of the sets."""

    def support(self, a: Array) -> tuple[Array, Array]:
        """Return h(a) and h(−a) for each row of `a`."""
        raise NotImplementedError

    def support_expressions(self, block: Any, a: Row, sign: Row | None) -> tuple[Any, Any]:
        """Return two linear expressions whose minima are h(a) and h(−a).

        Any variables and constraints that they need are added to `block`. If the `sign` of each
        entry of `a` is known, fewer are needed.
        """
        raise NotImplementedError

    def modelled_support(self, a: Array) -> tuple[Array, Array]:
        """Return the minima of `support_expressions`, which decide whether a constraint binds."""
        return self.support(a)


@dataclass(frozen=True, eq=False)
class Box(SupportFunction):
    """|ξ − μ| ≤ σ, with  h(a) = a·μ + Σⱼ |aⱼ| σⱼ."""

    center: Any
    half_width: Any

    def support(self, a: Array) -> tuple[Array, Array]:
        center = _times(a, self.center)
        spread = _times(np.abs(a), self.half_width)
        return spread + center, spread - center

    def support_expressions(self, block: Any, a: Row, sign: Row | None) -> tuple[Any, Any]:
        center = _dot(a, self.center)
        swings = {j: a[j] * self.half_width[j] for j in a}
        spread = _absolute_sum(block, swings) if sign is None else _dot(sign, swings)
        return spread + center, spread - center


@dataclass(frozen=True, eq=False)
class Budget(SupportFunction):
    """The part of a box where only a few entries of ξ are far from the `anchor` at once.

    ξ = anchor + above∘z⁺ − below∘z⁻  with 0 ≤ z ≤ 1, Σz⁺ ≤ `budget_above` and Σz⁻ ≤ `budget_below`,
    where `above` and `below` lead from the anchor to the faces of the box.
    """

    center: Any
    half_width: Any
    anchor: Any
    budget_below: Any
    budget_above: Any

    def support(self, a: Array) -> tuple[Array, Array]:
        return self._support_along(a), self._support_along(-a)

    def _support_along(self, a: Array) -> Array:
        offset = self.center - self.anchor
        rises = _sum_of_largest(_scaled(a, self.half_width + offset), self.budget_above)
        falls = _sum_of_largest(_scaled(-a, self.half_width - offset), self.budget_below)
        return _times(a, self.anchor) + rises + falls

    def support_expressions(self, block: Any, a: Row, sign: Row | None) -> tuple[Any, Any]:
        """By LP duality, the Γ largest gains add up to min Γλ + Σνⱼ with λ + νⱼ ≥ gainⱼ."""
        budget = {"above": self.budget_above, "below": self.budget_below}
        offset = {j: self.center[j] - self.anchor[j] for j in a}
        gains = {
            (way, side, j): way * turn * a[j] * (self.half_width[j] + turn * offset[j])
            for way in (1, -1)
            for side, turn in (("above", 1), ("below", -1))
            for j in a
            if sign is None or way * turn * sign[j] > 0  # No other gain can be positive.
        }
        groups = list(dict.fromkeys(key[:2] for key in gains))
        block.level = pyo.Var(groups, bounds=(0, None), doc="λ")
        block.swing = pyo.Var(list(gains), bounds=(0, None), doc="ν")

        @block.Constraint(list(gains))
        def swing_bound(_: Any, way: int, side: str, j: Any) -> Any:
            return block.level[way, side] + block.swing[way, side, j] >= gains[way, side, j]

        def along(way: int) -> Any:
            levels = sum(budget[side] * block.level[w, side] for w, side in groups if w == way)
            swings = sum(block.swing[key] for key in gains if key[0] == way)
            return way * _dot(a, self.anchor) + levels + swings

        return along(1), along(-1)


@dataclass(frozen=True, eq=False)
class _ImageOfBall(SupportFunction):
    """ξ = μ + σ∘(Mz), where z lies in the unit ball of some norm."""

    center: Any
    half_width: Any
    mixing: Any

    def _mixed(self, a: Array) -> Array:
        """Mᵀ(σ∘a) for each row of `a`."""
        return _scaled(a, self.half_width) @ self.mixing

    def _mixed_expressions(self, a: Row) -> Row:
        """Mᵀ(σ∘a)."""
        return {k: sum(self.half_width[j] * self.mixing[j, k] * a[j] for j in a) for k in a}


class TransformedBox(_ImageOfBall):
    """ξ = μ + σ∘(Mz) with |zₖ| ≤ 1, and  h(a) = a·μ + ‖Mᵀ(σ∘a)‖₁."""

    def support(self, a: Array) -> tuple[Array, Array]:
        center = _times(a, self.center)
        spread = np.abs(self._mixed(a)).sum(axis=-1)
        return spread + center, spread - center

    def support_expressions(self, block: Any, a: Row, sign: Row | None) -> tuple[Any, Any]:
        center = _dot(a, self.center)
        spread = _absolute_sum(block, self._mixed_expressions(a), None if sign is None else 0)
        return spread + center, spread - center


class Ellipsoid(_ImageOfBall):
    """ξ = μ + σ∘(Mz) with ‖z‖₂ ≤ 1, and  h(a) = a·μ + ‖Mᵀ(σ∘a)‖₂.

    The expressions bound that norm from above by a polygon of many sides.
    """

    def support(self, a: Array) -> tuple[Array, Array]:
        center = _times(a, self.center)
        spread = np.linalg.norm(self._mixed(a), axis=-1)
        return spread + center, spread - center

    def modelled_support(self, a: Array) -> tuple[Array, Array]:
        center = _times(a, self.center)
        spread = polygonal_norm(self._mixed(a))
        return spread + center, spread - center

    def support_expressions(self, block: Any, a: Row, sign: Row | None) -> tuple[Any, Any]:
        center = _dot(a, self.center)
        spread = polygonal_norm_expression(block, list(self._mixed_expressions(a).values()))
        return spread + center, spread - center


@dataclass(frozen=True, eq=False)
class ConvexHull(SupportFunction):
    """The convex hull of some `points` and 0, with  h(a) = max(0, maxₛ a·ξₛ)."""

    points: Sequence[Any]

    def support(self, a: Array) -> tuple[Array, Array]:
        values = np.array([_times(a, point) for point in self.points])
        return values.max(axis=0, initial=0), -values.min(axis=0, initial=0)

    def support_expressions(self, block: Any, a: Row, sign: Row | None) -> tuple[Any, Any]:
        return extremes(block, [_dot(a, point) for point in self.points])


def declare_fields(block: Any, index: Any, fields: Mapping[str, Array]) -> None:
    """Give `block` a mutable Param for each field of a set, with `index` for each of its axes."""
    keys = [[None], list(index), [(j, k) for j in index for k in index]]
    for name, array in fields.items():
        values = dict(zip(keys[array.ndim], map(float, array.ravel()), strict=True))
        axes = [index] * array.ndim
        param = pyo.Param(*axes, initialize=values, mutable=True, within=pyo.Reals, doc="θ")
        block.add_component(name, param)


def extremes(block: Any, values: Sequence[Any]) -> tuple[Any, Any]:
    """Return two variables of `block` whose minima are max(0, values) and max(0, −values)."""
    block.swing = pyo.Var((1, -1), bounds=(0, None), doc="t")

    @block.Constraint(range(len(values)), (1, -1))
    def swing_bound(_: Any, k: int, way: int) -> Any:
        return block.swing[way] >= way * values[k]

    return block.swing[1], block.swing[-1]


def _absolute_sum(block: Any, terms: Row, lower_bound: float | None = None) -> Any:
    """Return Σⱼ tⱼ, with tⱼ ≥ |termⱼ|.

    A `lower_bound` of 0 changes no solution, but it lets a solve fix t there.
    """
    block.swing = pyo.Var(list(terms), bounds=(lower_bound, None), doc="t")

    @block.Constraint(list(terms), (1, -1))
    def swing_bound(_: Any, j: Any, sign: int) -> Any:
        return block.swing[j] >= sign * terms[j]

    return sum(block.swing.values())


def _sum_of_largest(gains: Array, count: Any) -> Array:
    """Add up the `count` largest positive gains of each row. The count need not be whole."""
    descending = -np.sort(-np.maximum(gains, 0), axis=-1)
    shares = np.clip(np.expand_dims(count, -1) - np.arange(gains.shape[-1]), 0, 1)
    return _times(descending, shares)


def _dot(row: Row, other: Any) -> Any:
    return sum(row[j] * other[j] for j in row)


def _times(a: Array, vector: Array) -> Array:
    """a · vector for each row of `a`, in each member of a batch."""
    return (a @ vector[..., None])[..., 0]


def _scaled(a: Array, vector: Array) -> Array:
    """a ∘ vector for each row of `a`, in each member of a batch."""
    return a * (vector if vector.ndim == 1 else vector[:, None])
