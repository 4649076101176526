"""`train_map` on a newsvendor, whose best order is a known quantile of the demand."""

import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.stats import norm

from pomodel import InputError
from sensitivity import InfeasibleError, KinkWarning, Layer
from training import SGD, Adam, LinearMap, train_map

RNG = np.random.default_rng(0)
Z = RNG.normal(size=(2000, 1))
DEMAND = 10 + 2 * Z[:, 0] + RNG.normal(size=2000)
START = LinearMap.constant([10.0], 1)


def layer():
    """The order is as near to a target as the store's room allows."""
    m = pyo.ConcreteModel()
    m.target, m.room = pyo.Param(mutable=True), pyo.Param(mutable=True)
    m.order = pyo.Var(bounds=(0, m.room))
    m.cost = pyo.Objective(expr=(m.order - m.target) ** 2)
    return Layer(m, [[m.target], m.room], [m.order])


def regret(outputs, rows):
    """A unit too few costs nine times as much as one too many."""
    over = outputs[0] - DEMAND[rows]
    slope = np.where(over > 0, 1.0, -9.0)
    return slope * over, [slope]


def test_it_learns_the_quantile_that_least_squares_misses():
    found = train_map(layer(), START, Z, regret, inputs=[100], optimiser=Adam(0.1), epochs=200)
    # The quantile of 1,600 samples has a standard error of 0.04, and Adam adds as much.
    assert found.map.weights.ravel() == approx([10 + norm.ppf(0.9), 2], abs=0.25)
    scores = found.curve.validation_loss.dropna()
    assert (scores.idxmin(), len(scores), len(found.curve)) == (found.epoch, 21, 201)


def test_no_step_sees_the_validation_samples_and_a_worse_map_is_not_kept():
    seen = []

    def watching(outputs, rows):
        seen.append(rows)
        return regret(outputs, rows)

    options = {"inputs": [np.full(2000, 100.0)], "optimiser": SGD(-1.0), "epochs": 3}
    found = train_map(layer(), START, Z, watching, **options)
    assert (found.epoch, found.map) == (0, START)
    assert {(rows < 1600).all() for rows in seen if len(rows) == 32} == {True}
    assert {(rows >= 1600).all() for rows in seen if len(rows) != 32} == {True}
    assert train_map(layer(), START, Z, regret, validation=0, **options).epoch == 3


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"features": Z[:, 0]}, "samples × features"),
        ({"inputs": [np.ones(3)]}, r"inputs\[0\] has 3 rows"),
        ({"loss": lambda outputs, rows: outputs[0]}, "The loss must return"),
        ({"loss": lambda outputs, rows: (np.nan * rows, [None])}, "a finite number for each"),
        ({"map": np.ones(2)}, "A map must be"),
    ],
)
def test_bad_arguments_are_named(change, cause):
    given = {"map": START, "features": Z, "loss": regret, "inputs": [100]} | change
    with pytest.raises(InputError, match=cause):
        train_map(layer(), **given)


def test_an_infeasible_sample_can_be_found():
    room = np.where(np.arange(10) == 9, -1, 100)
    with pytest.raises(InfeasibleError, match="Member 1 of") as caught:
        train_map(layer(), START, Z[:10], regret, inputs=[room])
    assert "the samples [8, 9]" in caught.value.__notes__[0]


def test_labelled_inputs_are_matched_with_the_features_and_the_params_entries():
    m = pyo.ConcreteModel()
    m.target = pyo.Param(mutable=True)
    m.limit = pyo.Param(["least", "most"], mutable=True)
    m.order = pyo.Var(bounds=(m.limit["least"], m.limit["most"]))
    m.cost = pyo.Objective(expr=(m.order - m.target) ** 2)
    labelled = Layer(m, [[m.target], m.limit], [m.order])
    features = pd.DataFrame(Z[:3], ["a", "b", "c"])
    limits = pd.DataFrame({"most": [3, 0, 2], "least": [-1, 0, -1]}, ["c", "a", "b"])
    orders = {}

    def watching(outputs, rows):
        orders.update(zip(rows.tolist(), outputs[0], strict=True))
        return regret(outputs, rows)

    with warnings.catch_warnings(action="error"):  # The kink in the limits of "a" is no concern.
        train_map(labelled, START, features, watching, inputs=[limits], epochs=1)
    assert orders == approx({0: 0, 1: 2, 2: 3})
    with pytest.raises(InputError, match=r"inputs\[0\] has the rows 0, 1, 2"):
        train_map(labelled, START, features, regret, inputs=[limits.reset_index(drop=True)])


def test_a_gradient_that_does_not_exist_is_refused():
    m = pyo.ConcreteModel()
    m.area = pyo.Param(mutable=True)
    m.order = pyo.Var()
    m.cost = pyo.Objective(expr=(m.order - pyo.sqrt(m.area)) ** 2)
    root = Layer(m, [[m.area]], [m.order])
    with pytest.warns(KinkWarning), pytest.raises(InputError, match="no finite gradient"):
        train_map(root, LinearMap.constant([0.0], 1), Z[:2], regret, validation=0)
