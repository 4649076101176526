"""The ellipsoid against brute force and against its exact cone, and the baseline that uses it."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.stats import norm

from cases import run_study
from pomodel import Ellipsoid, InputError, RobustOPF, build_model
from sensitivity import Problem
from sensitivity.norms import polygonal_norm, polygonal_norm_expression
from tests.support import random_points, study
from training import Rule, Settings, fit, load_policy, save_policy


def tilted(box, rng):
    size = len(box.center_mw)
    return Ellipsoid(box.center_mw, box.half_width_mw, rng.uniform(-0.7, 0.7, (size, size)))


@pytest.mark.parametrize("name", ["case5", "rts"])
def test_reach_is_the_maximum_over_points_of_the_surface(name):
    rng, (_, box) = np.random.default_rng(0), random_points(study(name), 1)[0]
    ellipsoid, size = tilted(box, rng), len(box.center_mw)
    a = rng.standard_normal((6, size))
    for way, reach in zip((1, -1), ellipsoid.reach(a), strict=True):
        for row, ours in zip(way * a, reach, strict=True):
            best = np.zeros(size)
            for spread in (1, 0.2, 0.04, 0.008, 0.001):  # Each search is around the best so far.
                z = best + spread * rng.standard_normal((3000, size))
                z /= np.linalg.norm(z, axis=1, keepdims=True)
                values = (box.center_mw + box.half_width_mw * (z @ ellipsoid.mixing.T)) @ row
                best = z[values.argmax()]
            assert values.max() == pytest.approx(ours, abs=1e-4)


@pytest.mark.parametrize(("size", "excess"), [(1, 0), (2, 1e-4), (3, 2e-4), (16, 3e-4)])
def test_the_linear_bound_is_never_under_the_norm_and_hardly_over_it(size, excess):
    model = pyo.ConcreteModel()
    model.term = pyo.Param(range(size), initialize=0, mutable=True)
    model.cost = pyo.Objective(expr=polygonal_norm_expression(model, list(model.term.values())))
    problem, rng = Problem(model), np.random.default_rng(0)
    for terms in [np.eye(size)[-1], *rng.standard_normal((6, size))]:
        model.term.store_values(dict(enumerate(terms)))
        ratio = problem.solve().objective / np.linalg.norm(terms)
        assert ratio * np.linalg.norm(terms) == pytest.approx(polygonal_norm(terms), rel=1e-12)
        assert 1 - 1e-12 <= ratio <= 1 + 1.01 * excess + 1e-12


def dispatches(case, seed):
    opf = RobustOPF(case.system, set_type=Ellipsoid, regularization=0)
    rng = np.random.default_rng(seed)
    for context, box in random_points(case, 3):
        ellipsoid = tilted(box, rng)
        yield context, ellipsoid, opf.solve(context, ellipsoid)


class Smooth(Ellipsoid):
    """The norm itself, but for 0.001 MW under the root."""

    @staticmethod
    def reach_expressions(block, model, a, sign):
        along = [sum(model.half_width_mw[j] * model.mixing[j, k] * a[j] for j in a) for k in a]
        center = sum(a[j] * model.center_mw[j] for j in a)
        spread = pyo.sqrt(sum(term**2 for term in along) + 1e-6)
        return spread + center, spread - center


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_dispatch_costs_what_the_nonlinear_model_costs_and_covers_the_set():
    case = study("case5")
    for context, ellipsoid, dispatch in dispatches(case, seed=1):
        model = build_model(case.system, context, Smooth(**vars(ellipsoid)))
        assert dispatch.objective == pytest.approx(Problem(model, "ipopt").solve().objective, 1e-4)
        uncovered = (ellipsoid.reach(dispatch.exposure.a)[0] + dispatch.exposure.b).clip(0).sum()
        assert uncovered <= dispatch.shortfall_penalty / case.system.prices.shortfall + 1e-6


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_explain_keeps_the_lines_that_bind_and_screening_changes_nothing():
    case = study("case5")
    for context, ellipsoid, dispatch in dispatches(case, seed=2):
        whole = Problem(build_model(case.system, context, ellipsoid)).solve().objective
        assert dispatch.objective == pytest.approx(whole, rel=1e-10)
        assert dispatch.explain().solution.objective == pytest.approx(whole, rel=1e-10)


def test_a_wrong_matrix_is_refused():
    with pytest.raises(InputError, match="mixing must be a 2 by 2"):
        Ellipsoid([0, 0], [1, 1], np.eye(3))


def test_gaussian_secures_each_direction_to_the_normal_quantile_of_its_level(tmp_path):
    case = study("case5")
    history = case.train.take(slice(150))
    run = fit("gaussian", case.system, history, Settings(sampler="pooled", batch_size=1))
    save_policy(run.policy, tmp_path / "policy.json")
    policy, errors = load_policy(tmp_path / "policy.json"), history.errors_mw
    ellipsoid = policy.set_for(case.system, case.system.context(900, {"W1": 1, "W2": 1}))
    a = np.array([[1, 1], [1, -1], [0, 2]])
    along = errors @ a.T
    quantile = norm(along.mean(axis=0), along.std(axis=0)).isf(policy.details["level"])
    assert ellipsoid.reach(a)[0] == pytest.approx(quantile, rel=1e-5)


def test_a_rule_may_be_named_gaussian_but_a_function_may_not():
    case = study("case5")
    case = replace(case, train=case.train.take(slice(30)), test=case.test.take(slice(2)))

    def gaussian(opf, history, settings):
        return fit("percentile", opf, history).policy

    results = run_study(case, Rule("gaussian", up={"demand": 0.03}), yardstick=0)
    assert results.trainings["gaussian"].policy.shape.set_type is not Ellipsoid
    with pytest.raises(InputError, match="cannot name a method of your own"):
        run_study(case, gaussian, yardstick=0)


@pytest.mark.parametrize("name", ["gaussian", "deployment", "p-cond"])
def test_a_rules_name_does_not_decide_what_fit_needs(name):
    case = study("case5")
    rule, opf = Rule(name, up={"constant": 30}), RobustOPF(case.system)
    policy = fit(rule, opf, case.train).policy
    assert policy.method == name
    assert policy.prescribe(case.test).reserve_up_mw.to_numpy() == pytest.approx(30)
