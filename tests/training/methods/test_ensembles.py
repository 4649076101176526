"""A forecaster's quantiles or members as the error model."""

from dataclasses import replace

import numpy as np
import pytest

from cases import read_contexts, read_history
from pomodel import InputError, Resource, System
from tests import tiny
from tests.oracles.ensembles import made_up, told
from tests.support import study
from training import Settings, evaluate, fit, load_policy, save_policy
from training.data.checks.validation import site_of, validate_history
from training.samplers.ensemble import EnsembleErrors

QUICK = Settings(batch_size=4, recourse="redispatch")


@pytest.mark.slow
def test_members_that_are_too_narrow_do_nearly_as_well_as_the_true_quantiles():
    system = study("case5").system
    table, errors = made_up(system, 1560, np.random.default_rng(0), narrow=0.5)
    costs = {}
    for what in ("nothing", "quantiles", "members"):
        policy = fit("quantile", told(system, what), table[:1500], QUICK).policy
        assert (policy.details["sampler"] == "ensemble") == (what != "nothing")
        costs[what] = evaluate(system, policy, table[1500:], errors[1500:]).operating_cost.mean()
    # Untrained sets on 60 contexts are noisier than the benchmark's trained ones on 300.
    assert costs["members"] == pytest.approx(costs["quantiles"], rel=0.02)
    assert costs["members"] < 0.99 * costs["nothing"]


def test_a_skew_that_changes_from_period_to_period_is_kept():
    rng, table = np.random.default_rng(0), tiny.history(3000).assign(wind_forecast=30.0)
    below, above = rng.uniform(1, 7, (2, 3000))
    z = rng.standard_normal(3000)
    table["wind_actual"] = 30 + z * np.where(z < 0, below, above)
    table = table.assign(low=30 - 1.28 * below, mid=30.0, high=30 + 1.28 * above)
    farm = Resource("wind", 2, 60, quantiles={0.1: "low", 0.5: "mid", 0.9: "high"})
    history = validate_history(table, site_of(System(tiny.system().network, [farm])))
    sampler = EnsembleErrors(history)
    for row in ((below - above).argmax(), (below - above).argmin()):
        found = np.quantile(sampler(history, row, rng), [0.05, 0.95])
        assert found == pytest.approx([-1.645 * below[row], 1.645 * above[row]], abs=1.3)


@pytest.mark.parametrize("what", ["quantiles", "members"])
def test_files_and_stored_policies_keep_the_ensemble(what, tmp_path):
    system = told(study("case5").system, what)
    table = made_up(system, 400, np.random.default_rng(0), members=8)[0]
    table.rename(columns=lambda name: f"{name.upper()} (MW)").to_csv(
        tmp_path / "history.csv", index=False
    )
    history = read_history(tmp_path / "history.csv", system)
    settings = Settings(batch_size=1, sampler="ensemble")
    save_policy(fit("quantile", system, history, settings).policy, tmp_path / "policy.json")
    policy = load_policy(tmp_path / "policy.json")
    expected = policy.sets(table)[7].half_width_mw
    for found in (
        policy.sets(read_contexts(tmp_path / "history.csv", policy.resources))[7],
        policy.set_for(system, history.context(system, 7)),
        policy.set_for(
            system, system.context(table.demand[7], history.forecast_mw[7]), table.iloc[7][1:]
        ),
    ):
        assert found.half_width_mw == pytest.approx(expected)
    with pytest.raises(InputError, match="uses the quantiles or members of W1"):
        policy.set_for(system, system.context(800))
    bare = table[["demand", "W1_forecast", "W2_forecast"]]
    with pytest.raises(InputError, match=r"needs the columns W1_[qm]"):
        policy.prescribe(read_contexts(bare, system))
    assert len(fit("percentile", system, history).policy.prescribe(bare)) == 400


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            {"quantiles": {0.1: "high", 0.9: "low"}},
            "row 0: the quantiles of wind cross, as high is",
        ),
        ({"quantiles": {0.1: "low", 0.9: "top"}}, "'top' is missing"),
        ({"quantiles": {10: "low", 90: "high"}}, "levels between 0 and 1"),
        ({"quantiles": {0.1: "low"}}, "two or more levels"),
        ({"quantiles": {0.1: "low", 0.9: "wind_actual"}}, "not known ahead"),
        ({"quantiles": {0.1: "pu_1", 0.9: "pu_2"}}, "Give them as outputs in MW"),
        ({"members": "wind_m*"}, r"'wind_m\*' of wind matches no column"),
        ({"members": "wind_*"}, "matches no column"),
        ({"members": "lo*"}, "matches only low"),
        ({"members": "m*", "quantiles": {0.1: "low", 0.9: "high"}}, "either quantiles or members"),
    ],
)
def test_a_faulty_ensemble_is_named(given, message):
    table = tiny.history().eval("low = wind_forecast - 5").eval("high = wind_forecast + 5")
    table = table.assign(pu_1=table.low / 60, pu_2=table.high / 60)
    for read in (read_history, lambda table, system: fit("percentile", system, table)):
        with pytest.raises(InputError, match=message):
            farm = replace(tiny.system().resources[0], **given)
            read(table, System(tiny.system().network, [farm]))
