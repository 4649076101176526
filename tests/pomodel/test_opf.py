"""The robust OPF against an independent LP, other routes to the same answer, and physics."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from pomodel import (
    Box,
    InfeasibleError,
    InputError,
    Network,
    Prices,
    Resource,
    RobustOPF,
    System,
    build_model,
)
from tests.support import REFERENCE, random_points, reference_point, study


@pytest.mark.parametrize("entry", REFERENCE)
def test_reference_objective_by_both_routes(entry):
    system, context, box = reference_point(entry)
    dispatch = RobustOPF(system, regularization=0).solve(context, box)
    assert dispatch.objective == pytest.approx(entry["objective"], rel=1e-6)
    assert dispatch.resources.curtailment_mw.sum() == pytest.approx(
        entry["curtailment_mw"], abs=1e-3
    )
    model = build_model(system, context, box)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(model))
    assert pyo.value(model.objective) == pytest.approx(entry["objective"], rel=1e-6)
    assert RobustOPF(system).solve(context, box).objective == pytest.approx(
        entry["objective"], rel=1e-3
    )


def test_no_corner_of_the_box_exceeds_more_than_the_shortfall():
    case = study("rts")
    opf, corners = RobustOPF(case.system), np.array([*itertools.product([-1, 1], repeat=4)])
    for context, box in random_points(case, 10, seed=3):
        dispatch = opf.solve(context, box)
        worst = dispatch.exposure.excess(box.center_mw + corners * box.half_width_mw).max(axis=0)
        assert 1000 * worst.clip(0).sum() == pytest.approx(dispatch.shortfall_penalty, abs=1e-3)
        assert dispatch.costs.drop("regularization").sum() == pytest.approx(dispatch.objective)


def test_price_is_the_cost_of_one_more_mw():
    system, context, box = reference_point(REFERENCE[1])
    opf = RobustOPF(system)
    base = opf.solve(context, box)
    for k, price in enumerate(base.buses.price):
        more = replace(context, demand_mw=context.demand_mw + 0.01 * np.eye(5)[k])
        assert (opf.solve(more, box).objective - base.objective) / 0.01 == pytest.approx(
            price, rel=1e-6
        )


def test_ptdf_of_a_triangle():
    lines = pd.DataFrame(
        {"from_bus": [1, 2, 1], "to_bus": [2, 3, 3], "reactance": 0.1}, list("abc")
    )
    network = Network(pd.DataFrame(index=[1, 2, 3]), lines, pd.DataFrame())
    assert network.ptdf()["3"].tolist() == pytest.approx([-1 / 3, -1 / 3, -2 / 3])


def test_an_uncertain_load_mirrors_a_farm():
    system = study("case5").system
    farm, load = (
        replace(system, resources=[Resource("X", 4, 100, kind)]) for kind in ("wind", "load")
    )
    # 40 MW of load with an error in [−5, 15] is 80 MW of demand less a 40 MW farm in [−15, 5].
    as_load = RobustOPF(load).solve(load.context({2: 300, 4: 300}, [40]), Box([5], [10]))
    as_farm = RobustOPF(farm).solve(farm.context({2: 300, 4: 380}, [40]), Box([-5], [10]))
    pd.testing.assert_frame_equal(as_load.generators, as_farm.generators)
    assert as_load.exposure.excess(np.array([[30.0]])) == pytest.approx(
        as_farm.exposure.excess(np.array([[-30.0]]))
    )


def test_changes_to_the_model_are_noticed():
    system, context, box = reference_point(REFERENCE[0])
    opf = RobustOPF(system)
    base = opf.solve(context, box).objective
    opf.model.energy_price["G1"] = 15
    assert opf.solve(context, box).objective == pytest.approx(base + 40)
    opf.model.dispatch["G1"].fix(25)
    assert opf.solve(context, box).generators.dispatch_mw["G1"] == 25


@pytest.mark.parametrize(
    ("demand", "cause"),
    [
        ({2: 2000}, "exceeds all capacity and forecasts by 220 MW"),
        ({2: 500}, r"overloads line L\d by"),
    ],
)
def test_infeasibility_names_its_cause(demand, cause):
    system = study("case5").system
    with pytest.raises(InfeasibleError, match=cause):
        RobustOPF(system).solve(system.context(demand))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda s: Box([0, 0], [1, -1]), "must not be negative"),
        (lambda s: Box([0, np.nan], [1, 1]), "center_mw of entry 2 must be a number"),
        (lambda s: Box([0], [1, 1]), "length 1"),
        (lambda s: RobustOPF(s).solve(None, Box([0], [1])), "length 1, but the system has 2"),
        (lambda s: s.context([1, 2]), "length 2, but 5"),
        (lambda s: s.context({6: 1}), "unknown bus '6'. Did you mean '5'"),
        (lambda s: s.context(None, {"W1": 900}), "forecast_mw of W1 must be at most 200"),
        (lambda s: RobustOPF(s, regularization=-1), "regularization must be at least 0"),
        (lambda s: System(s.network, [Resource("a", 1, 5), Resource("A", 2, 5)]), "More than one"),
        (lambda s: Prices(exceedance=np.nan), "'exceedance' must be a number"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call(study("case5").system)


def test_a_network_without_generators_has_no_dispatch():
    network = study("case5").system.network
    empty = replace(network, generators=network.generators.iloc[:0])
    with pytest.raises(InfeasibleError, match="Demand exceeds all capacity"):
        RobustOPF(System(empty), regularization=0).solve()
