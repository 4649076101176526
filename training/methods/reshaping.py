"""Give a policy of boxes a richer set or a richer map."""

from dataclasses import replace

import numpy as np

from pomodel import Ellipsoid
from sensitivity.core import Array
from training.data.blocks import stratified_sample
from training.data.history import History
from training.methods.quantiles import FITTED_ROWS, fit_map
from training.policy.maps import MLP, LinearMap, with_outputs
from training.policy.own_maps import MapFactory, own_map
from training.policy.policy import Policy
from training.policy.shapes import ClippedBox, ClippedBudget, ClippedEllipsoid, ClippedTransform

SHAPES: dict[str, type[ClippedBox]] = {
    "box": ClippedBox,
    "budget": ClippedBudget,
    "transformed": ClippedTransform,
    "ellipsoid": ClippedEllipsoid,
}
_CAN_EQUAL_A_BOX = ("box", "budget", "transformed")
"""An ellipsoid or scenarios cannot, so they train on from their own baseline."""

HIDDEN_UNITS = 16

# The outputs that give a budget of all the resources, and one of about three quarters of them.
_FULL_BUDGET = 20.0
_TRAINABLE_BUDGET = 0.5

_ROTATION = 0.15


def set_name(set_type: type) -> str | None:
    """Return the name that `Settings.set` has for this kind of set, if it has one."""
    names = {shape.set_type: name for name, shape in SHAPES.items()}
    return names.get(set_type)


def with_kind_of_set(policy: Policy, name: str, *, exact: bool) -> Policy:
    """Return a policy with the same intervals, as the named kind of set.

    With `exact`, that set is the whole box. Training could not move it from there, because a full
    budget has no slope and the identity is a kink. Without `exact`, it lacks the corners.
    """
    if name not in _CAN_EQUAL_A_BOX:
        return policy
    return _with_shape(policy, name, _outputs_after_bounds(name, len(policy.resources), exact))


def as_set(box: Policy, set_type: type, errors: Array) -> Policy:
    """Return a policy's boxes as this kind of set. An ellipsoid takes the errors' correlations."""
    if set_type is not Ellipsoid:
        return with_kind_of_set(box, set_name(set_type) or "box", exact=True)
    assert isinstance(box.shape, ClippedBox)
    covariance = np.cov(errors / box.shape.unit_mw, rowvar=False, bias=True)
    # The ridge gives a direction to an error that is constant, or a copy of another.
    values, vectors = np.linalg.eigh(covariance + 1e-6 * np.eye(errors.shape[1]))
    square_root = vectors * np.sqrt(values) @ vectors.T
    return _with_shape(box, "ellipsoid", square_root.ravel())


def with_own_map(policy: Policy, name: str, factory: MapFactory, history: History) -> Policy:
    """Return the named kind of set from a user's map, which is fitted to the policy's intervals."""
    assert isinstance(policy.shape, ClippedBox)
    z = policy.features(stratified_sample(history, FITTED_ROWS), policy.demand_shares)
    target = policy.map(z)
    if name in _CAN_EQUAL_A_BOX:
        count = len(policy.resources)
        further = _outputs_after_bounds(name, count, exact=False)
        target = np.hstack([target[:, : 2 * count], np.tile(further, (len(z), 1))])
        policy = replace(policy, shape=SHAPES[name](policy.shape.unit_mw))
    map_ = own_map(factory, z.shape[1], target.shape[1])
    return fit_map(replace(policy, map=map_), z, target)


def with_hidden_layer(policy: Policy, seed: int) -> Policy:
    assert isinstance(policy.map, LinearMap)
    return replace(policy, map=MLP.around(policy.map, HIDDEN_UNITS, np.random.default_rng(seed)))


def _with_shape(policy: Policy, name: str, further_outputs: Array) -> Policy:
    """Return the policy with the named shape, whose outputs after the bounds are constant."""
    assert isinstance(policy.shape, ClippedBox)
    assert isinstance(policy.map, LinearMap | MLP)
    bounds = 2 * len(policy.resources)
    map_ = with_outputs(policy.map, len(policy.features.names), bounds, further_outputs)
    return replace(policy, map=map_, shape=SHAPES[name](policy.shape.unit_mw))


def _outputs_after_bounds(name: str, resources: int, exact: bool) -> Array:
    if name == "budget":
        return np.full(2, _FULL_BUDGET if exact else _TRAINABLE_BUDGET)
    if name == "transformed":
        below_diagonal = np.tri(resources, k=-1)
        rotation = 0 if exact else _ROTATION * (below_diagonal - below_diagonal.T)
        return (np.eye(resources) + rotation).ravel()
    return np.zeros(0)
