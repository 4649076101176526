"""Give a policy of boxes a richer set or a richer map."""

from dataclasses import replace

import numpy as np

from pomodel import Ellipsoid
from sensitivity.sparse import Array
from training.data.blocks import thinned
from training.data.history import History
from training.methods.quantiles import ROWS, least_squares
from training.policy.maps import MLP, LinearMap, Map, mlp_with_outputs, with_outputs
from training.policy.own_maps import MapFactory, own_map
from training.policy.policy import Policy
from training.policy.shapes import ClippedBox, ClippedBudget, ClippedEllipsoid, ClippedTransform

SHAPES: dict[str, type[ClippedBox]] = {
    "box": ClippedBox,
    "budget": ClippedBudget,
    "transformed": ClippedTransform,
    "ellipsoid": ClippedEllipsoid,
}
_FROM_A_BOX = ("box", "budget", "transformed")
"""These can equal a box. An ellipsoid or scenarios cannot, so they train on from their baseline."""

HIDDEN = 16
_FULL_BUDGET = 20.0
_TRAINABLE_BUDGET = 0.5
_TURN = 0.15


def set_name(set_type: type) -> str | None:
    """The name that `Settings.set` has for this kind of set, if it has one."""
    return next((name for name, shape in SHAPES.items() if shape.set_type is set_type), None)


def reshaped(policy: Policy, name: str, *, exact: bool) -> Policy:
    """The policy's intervals as the named kind of set.

    With `exact`, that set is the whole box. Training could not move it from there, because a full
    budget has no slope and the identity is a kink. Without `exact`, it lacks the corners.
    """
    if name not in _FROM_A_BOX:
        return policy
    assert isinstance(policy.shape, ClippedBox)
    assert isinstance(policy.map, LinearMap | MLP)
    count = len(policy.resources)
    further = _further_outputs(name, count, exact)
    if isinstance(policy.map, MLP):
        map_: Map = mlp_with_outputs(policy.map, len(policy.features.names), 2 * count, further)
    else:
        map_ = with_outputs(policy.map, 2 * count, further)
    return replace(policy, map=map_, shape=SHAPES[name](policy.shape.unit_mw))


def as_set(box: Policy, set_type: type, errors: Array) -> Policy:
    """A linear policy's boxes as this kind of set. An ellipsoid takes the errors' correlations."""
    if set_type is not Ellipsoid:
        return reshaped(box, set_name(set_type) or "box", exact=True)
    assert isinstance(box.shape, ClippedBox)
    assert isinstance(box.map, LinearMap)
    count = errors.shape[1]
    # The ridge gives a direction to an error that is constant, or a copy of another.
    covariance = np.cov(errors / box.shape.unit_mw, rowvar=False, bias=True)
    values, vectors = np.linalg.eigh(covariance + 1e-6 * np.eye(count))
    root = vectors * np.sqrt(values) @ vectors.T
    map_ = with_outputs(box.map, 2 * count, root.ravel())
    return replace(box, map=map_, shape=ClippedEllipsoid(box.shape.unit_mw))


def with_own_map(policy: Policy, name: str, factory: MapFactory, history: History) -> Policy:
    """As `reshaped`, but with a user's map, which is fitted to those outputs by least squares."""
    assert isinstance(policy.shape, ClippedBox)
    history, count = thinned(history, ROWS), len(policy.resources)
    z = policy.features(history, policy.demand_shares)
    target, shape = policy.map(z), policy.shape
    if name in _FROM_A_BOX:
        further = np.tile(_further_outputs(name, count, exact=False), (len(z), 1))
        target, shape = np.hstack([target[:, : 2 * count], further]), SHAPES[name](shape.unit_mw)
    map_ = own_map(factory, z.shape[1], target.shape[1])
    return least_squares(replace(policy, map=map_, shape=shape), history, target)


def _further_outputs(name: str, count: int, exact: bool) -> Array:
    """Those that this kind of set has beyond the bounds."""
    if name == "budget":
        return np.full(2, _FULL_BUDGET if exact else _TRAINABLE_BUDGET)
    if name == "transformed":
        below_diagonal = np.tri(count, k=-1)
        turn = 0 if exact else _TURN * (below_diagonal - below_diagonal.T)
        return (np.eye(count) + turn).ravel()
    return np.zeros(0)


def with_hidden_layer(policy: Policy, seed: int) -> Policy:
    assert isinstance(policy.map, LinearMap)
    return replace(policy, map=MLP.around(policy.map, HIDDEN, np.random.default_rng(seed)))
