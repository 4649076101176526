"""Every method under redispatch."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from cases import Synthetic, run_study, synthetic_study
from pomodel import InputError, Prices, Resource, RobustOPF
from tests.oracles.differences import verdict
from tests.support import loss_and_gradient, study
from training import Adam, Recipe, RedispatchCost, RescaledErrors, Settings, evaluate, fit
from training.methods.quantiles import pooled_quantiles
from training.methods.recourse import Levels
from training.methods.registry import set_type
from training.methods.reshaping import with_kind_of_set

REDISPATCH = Settings(recourse="redispatch", sampler="rescaled")


@pytest.fixture(autouse=True)
def few_rows(monkeypatch):
    monkeypatch.setattr("training.methods.effort.FIXED_CONTEXTS", 25)


def opf_for(system, method, settings=REDISPATCH):
    kind = set_type(method, settings)
    return RobustOPF(system, set_type=kind, solver="piqp", recourse="redispatch")


@pytest.mark.learns
@pytest.mark.slow
def test_training_takes_a_poor_policy_near_the_two_stage_optimum():
    case = study("case5")
    case = replace(case, test=case.test.take(slice(4)))

    def poor(opf, history, settings):
        start = fit("prescribed", opf, history, replace(settings, epochs=0)).policy
        return start.with_weights(start.map.weights / 2)

    def mended(opf, history, settings):
        sampler = RescaledErrors(history)
        recipe = Recipe(
            loss=RedispatchCost(), sampler=sampler, optimiser=Adam(0.15), epochs=60, batch_size=8
        )
        return poor(opf, history, settings), recipe

    trained = run_study(case, [poor, mended], REDISPATCH, yardstick=4)
    assert 0 < trained.table.gap["mended"] < 0.015 < 0.1 < trained.table.gap["poor"]
    assert "the best possible dispatch with redispatch" in repr(trained)
    floor = trained.outcomes["mended"].perfect_foresight_cost
    assert (floor.to_numpy() < trained.yardstick.lower_bound).all()


def test_cheap_spill_narrows_only_the_upper_side():
    system = replace(study("case5").system, prices=Prices(exceedance=5000, curtailment=20))
    history = synthetic_study(system, Synthetic(demand_range=(0.5, 0.7), test=2)).train
    policy = fit("quantile", opf_for(system, "quantile"), history, REDISPATCH).policy
    assert policy.details["lower_level"] <= 0.02 < 0.2 <= policy.details["upper_level"]


def test_levels_change_places_for_a_load():
    errors = np.linspace(0, 100, 101)[:, None] * np.ones(2)
    quantiles = pooled_quantiles(errors, [0.01, 0.3], np.array([1, -1]))
    assert quantiles.bounds(Levels(0.01, 0.3)).T.tolist() == [[1, 70], [30, 99]]


def test_the_reserve_rule_requires_the_quantiles_of_the_total_error():
    case = study("case5")
    system = replace(
        case.system, resources=[case.system.resources[0], Resource("L", 2, 300, "load")]
    )
    case = synthetic_study(system, Synthetic(demand_range=(0.4, 0.5), correlation=0.5, test=20))
    opf = RobustOPF(system, recourse="redispatch")
    policy = fit("reserve-rule", opf, case.train, REDISPATCH).policy
    table, (wind, load) = policy.prescribe(case.test), 0.15 * case.test.forecast_mw.T
    spread = np.sqrt(wind**2 + load**2 - wind * load)  # The two errors partly cancel.
    for column, level in (("reserve_up_mw", "lower_level"), ("reserve_down_mw", "upper_level")):
        expected = spread * norm.isf(policy.details[level])
        assert table[column].mean() == pytest.approx(expected.mean(), rel=0.15)
    held = evaluate(opf, policy, case.test).reserve_up_mw
    assert held.tolist() == pytest.approx(table.reserve_up_mw.tolist())


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("prescribed", {"set": "budget", "map": "mlp"}),
        ("prescribed", {"set": "transformed"}),
        ("p-bins", {"preset": "paper", "objective": "chance"}),
        ("reserve-rule", {}),
    ],
)
def test_weight_gradients_match_finite_differences(method, options):
    case, rng = study("case5"), np.random.default_rng(2)
    settings = replace(REDISPATCH, epochs=1, batch_size=2, **options)
    few = case.train.take(slice(120))
    opf = opf_for(case.system, method, settings)
    policy = fit(method, opf, few, settings).policy
    if "set" in options:  # Away from the kink of the whole box.
        policy = with_kind_of_set(policy, options["set"], exact=False)
    weights = policy.map.weights * rng.uniform(0.5, 1, policy.map.weights.shape)
    moves = rng.standard_normal((3, *weights.shape))
    batch = (few.take([0, 1, 2]), [few.errors_mw] * 3)

    def result(steps):
        moved = policy.with_weights(weights + np.tensordot(steps, moves, 1))
        return loss_and_gradient(opf, moved, RedispatchCost(multiplier=2), *batch)

    analytic = moves.reshape(3, -1) @ result(np.zeros(3))[1].ravel()
    assert np.abs(analytic).max() > 1
    assert verdict(analytic, lambda s: result(s)[0], np.zeros(3), 1e-6) == "match"


@pytest.mark.learns
@pytest.mark.slow
def test_a_risk_target_makes_emergency_action_rarer_than_cost_alone_does():
    case = study("case5")
    system = replace(case.system, prices=replace(case.system.prices, exceedance=200))
    train, test = case.train.take(slice(400)), case.test.take(slice(8))
    case, rates = replace(case, system=system, train=train, test=test), {}
    for objective in ("cost", "chance"):
        settings = replace(REDISPATCH, objective=objective, risk=0.08, epochs=20, batch_size=5)
        results = run_study(case, "prescribed", settings, solver="piqp", yardstick=0)
        rates[objective] = results.table.exceedance_rate.item()
        assert results.summary()["methods"]["prescribed"]["selection"]["trained"]
    assert results.calibrations["prescribed"]["certified"]
    assert 0.01 < rates["chance"] <= 0.08 < rates["cost"]


def test_recourses_are_not_mixed_in_silence():
    case = study("case5")
    affine, redispatch = RobustOPF(case.system), opf_for(case.system, "full")
    policy = fit("full", redispatch, case.train).policy
    with pytest.raises(InputError, match="needs an OPF with recourse='redispatch'"):
        evaluate(affine, policy, case.test)
    with pytest.raises(InputError, match="need an OPF with recourse='redispatch'"):
        fit("full", affine, case.train, REDISPATCH)
    with pytest.raises(InputError, match="counts on spilling"):
        evaluate(redispatch, policy, case.test, recourse="affine")
    with pytest.raises(InputError, match="but your OPF has 'affine'"):
        run_study(case, "full", REDISPATCH, opf=affine)
    with pytest.raises(InputError, match="Did you mean 'redispatch'"):
        RobustOPF(case.system, recourse="redispach")


def test_evaluation_equals_single_redispatches():
    case = study("case5")
    opf, test = RobustOPF(case.system), case.test.take(slice(25))
    policy = fit("percentile", opf, case.train).policy
    table = evaluate(opf, policy, test, recourse="redispatch")
    found = [
        opf.solve(test.context(case.system, k), box).redispatch(
            test.forecast_mw[k] + test.errors_mw[k]
        )
        for k, box in enumerate(policy.sets(test))
    ]
    costs = pd.DataFrame([each.costs for each in found], table.index)
    pd.testing.assert_frame_equal(table[costs.columns], costs, atol=1e-5)
    assert table.shed_mw.tolist() == pytest.approx([each.buses.shed_mw.sum() for each in found])
    assert table.loss_of_load_probability.tolist() == (table.shed_mw > 1e-3).tolist()
    assert table.shed_mw.max() > 1 and table.spill_mw.max() > 1
