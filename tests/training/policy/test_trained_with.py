"""A policy is used with all that it was trained with, or is refused with the remedy."""

import io
import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from cases import history_study
from pomodel import InputError, Resource, RobustOPF, System
from tests import tiny
from tests.oracles import days
from training import fit, save_policy
from training.data.features import Features
from training.policy.maps import LinearMap

pytestmark = pytest.mark.filterwarnings("error::pomodel.DataWarning")


def refused(pattern):
    return pytest.raises(InputError, match=pattern)


def using(policy, name, **fields):
    """A policy whose intervals grow with this one feature."""
    features = Features((name,), *np.array([[0.0], [100.0], [-1e3], [1e3]]), None)
    weights = np.vstack([policy.map.weights[0], 0.1 * policy.map.weights[0]])
    return replace(policy, features=features, map=LinearMap(weights), **fields)


def ramped(**rules):
    """A cheap unit that moves by 40 MW an hour, and a dear one that is free to move."""
    generators = {
        "G1": {"pmax_mw": 300, "energy_price": 20},
        "G2": {"pmax_mw": 300, "energy_price": 90},
    }
    generators = {k: row | {"pmin_mw": 0} for k, row in generators.items()}
    units = {"G1": {"ramp_up_mw": 40, "ramp_down_mw": 40}}
    network = days.copper_plate(generators, units).network
    return System(network, [Resource("wind", "a", 60)], **rules)


@pytest.fixture(scope="module")
def quarterly():
    return fit("percentile", ramped(horizon=8), tiny.history(freq="15min")).policy


STEP = tiny.history(8, "15min").drop(columns="wind_actual")
STEP = STEP.assign(demand=[120] * 4 + [190] * 4, wind_forecast=30)


@pytest.mark.parametrize("horizon", [pytest.param(8, marks=pytest.mark.slow), None])
def test_contexts_without_times_or_out_of_order_keep_the_ramps(quarterly, horizon):
    def output(contexts):
        return quarterly.dispatch(ramped(horizon=horizon), contexts).dispatch_mw.G1.to_numpy()

    timed = output(STEP)
    assert 0 < np.abs(np.diff(timed)).max() <= 10 + 1e-6
    assert output(STEP.drop(columns="time")) == approx(timed)
    assert output(STEP[::-1]) == approx(timed)
    with refused("A horizon needs each time once"):
        output(pd.concat([STEP, STEP]))


def test_a_policy_that_lacks_the_length_of_its_periods_needs_times(quarterly):
    record = {"periods": quarterly.details["trained_on"]["periods"]}
    with refused("Add a column 'time'"):
        quarterly.with_details(trained_on=record).dispatch(
            ramped(horizon=8), STEP.drop(columns="time")
        )


def test_a_policy_for_a_horizon_does_not_plan_periods_alone(quarterly):
    with refused("Give horizon = 8"):
        quarterly.dispatch(ramped(horizon=1), STEP)
    policy = fit("percentile", replace(tiny.system(), horizon=6), tiny.history()).policy
    assert policy.opf(tiny.system()).system.horizon == 6
    with refused("Give horizon = 6"):
        policy.dispatch(RobustOPF(tiny.system()), tiny.history(6))


def test_checking_a_system_with_an_open_horizon_builds_no_other(quarterly, monkeypatch):
    system = ramped()
    monkeypatch.setattr(System, "__post_init__", lambda _: pytest.fail("A System was built."))
    quarterly.check_fits(system)  # Nor does it warn of the ramps, which a horizon would have.


def test_the_state_of_the_grid_comes_from_the_system_or_is_refused():
    system = replace(tiny.system(), horizon=24)
    study = history_study(system, tiny.history(240))
    policy = using(fit("percentile", system, study.train).policy, "grid:at_peak_mw")
    day = study.test.take(slice(24))
    table = day.table[list(tiny.history())]
    assert policy.prescribe(table, tiny.system()).equals(policy.prescribe(day))
    assert policy.prescribe(day).wind_half_width_mw.nunique() > 1
    with refused("Give the system, or --study"):
        policy.prescribe(table)
    with refused("depend on the whole horizon"):
        policy.set_for(system, system.context(150))


def test_contexts_need_the_changes_that_the_history_had():
    table = tiny.history().assign(pmax_G1=np.linspace(150, 200, 120), in_service_L1=1)
    policy = fit("percentile", tiny.system(), table).policy
    hour = table.head(1)
    for columns in (["pmax_G1"], ["pmax_G1", "in_service_L1"]):
        with refused("changed the grid by pmax_G1.*with an empty cell"):
            policy.dispatch(tiny.system(), hour.drop(columns=columns))
    empty = hour.drop(columns="in_service_L1").assign(pmax_G1=np.nan)
    plain = tiny.policy().dispatch(tiny.system(), tiny.history().head(1))
    assert policy.dispatch(tiny.system(), empty).dispatch_mw.equals(plain.dispatch_mw)


def test_lost_units_must_be_secured_as_in_training():
    def secured(outages):
        return replace(tiny.system(), generator_outages=outages)

    policy = fit("percentile", secured(["G2"]), tiny.history()).policy
    policy.check_fits(secured("all"))
    with refused("loss of G2.*--generator-outages"):
        policy.check_fits(tiny.system())


def test_a_grid_with_more_limits_or_without_a_secured_line_is_fine():
    system = replace(tiny.system(), contingencies=["L1"])
    policy = fit("percentile", system, tiny.history()).policy
    lines = system.network.lines
    limited = replace(system.network, lines=lines.assign(min_angle_deg=-60, max_angle_deg=60))
    radial = replace(system.network, lines=lines.drop("L1"))
    for other in (replace(system, network=limited), System(radial, system.resources)):
        assert policy.opf(other).system is other


def test_one_context_needs_the_covariates_and_the_time(cli):
    system = tiny.system()
    policy = using(tiny.policy(), "temp", covariates=("temp",))
    with refused("uses temp, which is not given"):
        policy.set_for(system, system.context(150))
    with refused("uses time, which is not given"):
        using(policy, "hour_sin", covariates=()).set_for(system, system.context(150))
    tiny.write_study()
    save_policy(policy, "policy.json")
    solve = ["solve", "study.toml", "--policy", "policy.json", "--json"]
    Path("point.json").write_text(json.dumps({"covariates": {"temp": 0}}))
    at_the_mean = cli(*solve, "--point", "point.json").json
    assert cli(*solve).json["half_width_mw"] == at_the_mean["half_width_mw"]
    Path("point.json").write_text("{}")
    assert cli(*solve, "--point", "point.json").status == 2


@pytest.mark.parametrize("buses", [["2", "3"], ["3"]])
def test_prescribe_takes_the_columns_of_a_history_whose_demand_is_uncertain(cli, buses):
    warnings.filterwarnings("ignore", "There is no column 'demand'")
    loads = [Resource(f"load{bus}", kind="demand", buses=[bus]) for bus in buses]
    system = replace(tiny.system(), resources=[*tiny.system().resources, *loads])
    table = tiny.history()
    for k, load in enumerate(loads):
        other = tiny.history(seed=k + 1)
        table[f"{load.name}_forecast"] = other.wind_forecast
        table[f"{load.name}_actual"] = other.wind_actual
    table = table.drop(columns="demand")
    policy = using(fit("percentile", system, table).policy, "demand")
    expected = policy.prescribe(table.head(5), system)
    assert policy.prescribe(table.head(5)).equals(expected)
    save_policy(policy, "policy.json")
    table.head(5).to_csv("tomorrow.csv", index=False)
    reply = cli("prescribe", "policy.json", "tomorrow.csv")
    assert reply.status == 0, reply.err
    found = pd.read_csv(io.StringIO(reply.out))
    assert found.wind_half_width_mw.to_numpy() == approx(expected.wind_half_width_mw.to_numpy())
