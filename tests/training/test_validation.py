"""Files, DataFrames and histories get the same refusals and notes, whichever way they come in."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from cases import history_study, read_contexts, read_history, run_study
from pomodel import DataWarning, InputError, System
from tests import tiny
from training import History, evaluate, fit, load_policy, save_policy

pytestmark = pytest.mark.filterwarnings("error::pomodel.DataWarning")


def own(table, covariates=()):
    return History(table, ["wind"], covariates)


def run_with_test(table):
    study = history_study(tiny.system(), tiny.history())
    return run_study(replace(study, test=own(table)), "percentile")


LEARNING = {
    "read_history": lambda table: read_history(table, tiny.system()),
    "fit": lambda table: fit("percentile", tiny.system(), table),
    "fit of a History": lambda table: fit("percentile", tiny.system(), own(table)),
    "history_study": lambda table: history_study(tiny.system(), table),
}
USING = {
    "read_contexts": lambda table: read_contexts(table, tiny.system(), actuals=True),
    "dispatch": lambda table: tiny.policy().dispatch(tiny.system(), table.head(3)),
    "evaluate": lambda table: evaluate(tiny.system(), tiny.policy(), own(table.head(3))),
    "run_study": run_with_test,
}


def with_cell(column, value):
    table = tiny.history().astype({column: object})
    table.loc[1, column] = value
    return table


@pytest.mark.parametrize("way", LEARNING | USING)
@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (with_cell("wind_actual", -999), "row 1, column 'wind_actual': -999 MW is far below 0"),
        (with_cell("wind_forecast", 90), "90 is far above the capacity"),
        (with_cell("wind_actual", "off"), "number"),
        (tiny.history().assign(demand_2=5.0), "demand_<bus> columns add up to 5 MW"),
        (tiny.history().eval("demand = 1000 * demand"), "probably in kW"),
        (tiny.by_bus(tiny.history()).assign(demand_9=1.0), "unknown bus '9'"),
        (tiny.history().iloc[:, [0, 1, 1, 2, 3]], "'demand' appears more than once"),
    ],
)
def test_every_way_in_has_the_same_refusals(way, table, cause):
    with pytest.raises(InputError, match=cause):
        (LEARNING | USING)[way](table)


@pytest.mark.parametrize("way", LEARNING)
@pytest.mark.parametrize(
    ("table", "note"),
    [
        (with_cell("wind_actual", -2), "lies slightly outside 0 to 60 MW in row 1"),
        (tiny.history().eval("wind_actual = wind_forecast"), "actual is a copy of the forecast"),
        (tiny.history().assign(demand_actual=150), 'demand_actual is not used.*kind = "demand"'),
        (tiny.history().rename(columns={"demand": "demand_forecast"}), "serves as the demand"),
        (tiny.history().rename(columns={"demand": "demand_3"}), "no column for bus 2"),
        (pd.concat([tiny.history(), tiny.history().tail(9)]), "another row has the same time"),
    ],
)
def test_every_way_to_learn_gives_the_same_note_once(way, table, note):
    with pytest.warns(DataWarning, match=note) as caught:
        LEARNING[way](table)
    assert len(caught) == 1


def test_what_is_clipped_is_used_clipped_and_the_table_given_is_left_alone():
    table = tiny.history(2).assign(wind_forecast=[63.0, 30], wind_actual=[-1.0, 30])
    with pytest.warns(DataWarning, match="clipped"):
        day = tiny.policy().dispatch(tiny.system(), table)
    assert day.resources.iloc[0][["forecast_mw", "actual_mw"]].tolist() == [60, 0]
    assert table.wind_forecast[0] == 63


def test_a_calm_day_of_a_good_history_is_not_taken_for_per_unit():
    table = tiny.history()
    table.loc[:29, ["wind_forecast", "wind_actual"]] /= 100
    history = read_history(table, tiny.system())
    assert fit("percentile", tiny.system(), history.take(slice(30))).policy.method == "percentile"
    with pytest.raises(InputError, match="likely in per-unit"):
        fit("percentile", tiny.system(), table.head(30))


def test_a_period_without_its_time_is_refused():
    with pytest.raises(InputError, match="time in row 1 is empty"):
        tiny.policy().dispatch(tiny.system(), with_cell("time", pd.NaT))


def test_an_actual_is_no_covariate():
    for call in (
        lambda: read_history(tiny.history(), tiny.system(), ["wind_actual"]),
        lambda: fit("quantile", tiny.system(), own(tiny.history(), ["wind_actual"])),
    ):
        with pytest.raises(InputError, match="wind_actual is not known until the period is over"):
            call()


def test_covariates_that_give_the_error_away_are_refused_and_useful_ones_not():
    table, noise = tiny.history(), np.random.default_rng(1).normal(size=120)
    table = table.assign(
        meter=2 * table.wind_actual + noise,
        second_opinion=table.wind_actual + 5 * noise,
        noise=noise,
    )
    assert read_history(table, tiny.system(), ["second_opinion"]).covariates == ("second_opinion",)
    with pytest.warns(DataWarning, match="error follows almost exactly from meter. Unless"):
        read_history(table, tiny.system(), ["meter"])
    with pytest.raises(InputError, match="error follows exactly from second_opinion.*noise, so"):
        read_history(table, tiny.system(), ["second_opinion", "noise"])


def test_contexts_need_every_bus_of_the_policys_history(tmp_path):
    table = tiny.by_bus(tiny.history())
    save_policy(fit("percentile", tiny.system(), table).policy, tmp_path / "policy.json")
    policy, hour = load_policy(tmp_path / "policy.json"), table.head(1)
    for lacking in (hour.drop(columns="demand_2"), hour.rename(columns={"demand_2": "load_2"})):
        with (
            pytest.warns(DataWarning, match="no column for bus 2"),
            pytest.raises(InputError, match="no column demand_2, but the policy's history had"),
        ):
            policy.dispatch(tiny.system(), lacking)
    for whole in (hour, tiny.history().head(1)):
        day = policy.dispatch(tiny.system(), whole)
        assert day.periods.demand_mw.tolist() == approx([tiny.history().demand[0]])


def test_fewer_outages_than_in_training_are_refused():
    def secured(*lines):
        return System(tiny.system().network, tiny.system().resources, contingencies=lines)

    policy = fit("percentile", secured("L1", "L3"), tiny.history()).policy
    policy.check_fits(secured("L1", "L2", "L3"))
    with pytest.raises(InputError, match="against the loss of L3, but in this system it is not"):
        policy.check_fits(secured("L1", "L2"))
    with pytest.raises(InputError, match="secured against 2 outages, but"):
        replace(policy, details={"outages": 2}).check_fits(secured("L1"))
