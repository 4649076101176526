"""What is tested on was not trained on: in a split, in folds, and in `evaluate`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cases import Split, history_study, load_results, load_study, read_history, run_study
from pomodel import DataWarning, InputError, Resource
from tests import tiny
from training import fit, save_policy

pytestmark = pytest.mark.usefixtures("no_plots")

VALUES = ["wind_forecast", "wind_actual"]


def exact(rows, **options):
    """A history in which no two rows are equal by chance."""
    table = tiny.history(rows, **options)
    return table.assign(wind_actual=table.wind_actual + np.arange(rows) / 1000)


def values_of(history):
    return set(history.table.wind_actual)


def with_a_copied_stretch():
    table = exact(480)
    table.loc[60:99, VALUES] = table.loc[200:239, VALUES].to_numpy()
    return table


def with_copied_rows():
    table = exact(480).drop(columns="time")
    return pd.concat([table, table.sample(60, random_state=0)]).sample(frac=1, random_state=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "table", [with_a_copied_stretch(), with_a_copied_stretch().iloc[:, 1:], with_copied_rows()]
)
def test_a_copy_is_never_opposite_its_original_in_validation_or_in_folds(table):
    with pytest.warns(DataWarning, match="not trained on where its copy is tested"):
        study = history_study(tiny.system(), table, Split(gap_hours=0))
    trained = []

    def noting(opf, history, settings):
        trained.append(values_of(history))
        return tiny.policy()

    # The training part is split again, as validation does.
    inner = history_study(tiny.system(), study.train, Split(test_every=3, gap_hours=0))
    assert values_of(inner.train) == values_of(study.train) - values_of(inner.test)
    (outcomes,) = run_study(study, noting, folds=2).outcomes.values()
    for fold in (0, 1):
        tested = set(table.wind_actual[(outcomes.fold == fold).to_numpy()])
        assert trained[fold] == set(table.wind_actual) - tested


@pytest.mark.parametrize("table", [with_a_copied_stretch(), with_copied_rows()])
def test_a_split_leaves_out_only_the_copies_of_tested_rows(table):
    with pytest.warns(DataWarning, match="not trained on where its copy is tested"):
        study = history_study(tiny.system(), table, Split(gap_hours=0))
    assert values_of(study.train) == set(table.wind_actual) - values_of(study.test)


@pytest.mark.filterwarnings("error::pomodel.DataWarning")
def test_rows_that_are_equal_by_chance_are_no_copies():
    table = tiny.history(4000).round({"wind_forecast": 0, "wind_actual": 0}).assign(demand=150)
    study = history_study(tiny.system(), table, Split(gap_hours=0))
    assert len(study.train) + len(study.test) == 4000


def test_a_history_of_nothing_but_copies_is_refused():
    table = exact(480)
    table[VALUES] = np.tile(table[VALUES][:24], (20, 1))
    with pytest.warns(DataWarning), pytest.raises(InputError, match="Remove the copies"):
        history_study(tiny.system(), table)


def test_an_actual_cannot_pass_for_a_member_or_a_demand():
    table = tiny.history()
    members = table.assign(wind_m1=table.wind_forecast, wind_measured=table.wind_actual)
    with pytest.raises(InputError, match="follows exactly from wind_measured, so"):
        read_history(members, [Resource("wind", 2, 60, members="wind_m*")])
    with pytest.raises(InputError, match="follows exactly from demand, so"):
        read_history(table.assign(demand=200 - table.wind_actual), tiny.system())


def saved_policy(name, table, **details):
    policy = fit("percentile", tiny.system(), table).policy
    save_policy(policy.with_details(**details), f"{name}.json")
    return f"{name}.json"


def scored(cli, *files, study="study.toml"):
    """The label of each period that `evaluate` scores."""
    reply = cli("evaluate", study, *files, "--out", "out", "--overwrite")
    assert reply.status == 0, reply.err
    return list(next(iter(load_results("out").outcomes.values())).index)


def test_evaluate_scores_all_periods_that_no_policy_was_trained_on(cli):
    table = exact(120)
    tiny.write_study(table=table)
    files = saved_policy("a", table[:50]), saved_policy("b", table[70:110].drop(90))
    unseen = [*range(50, 70), 90, *range(110, 120)]
    assert scored(cli, *files) == [str(time) for time in table.time[unseen]]
    reply = cli("evaluate", "study.toml", saved_policy("all", table))
    assert (reply.status, "Give a study with other periods" in reply.err) == (2, True)


@pytest.mark.slow
def test_evaluate_knows_a_period_in_another_zone_or_step(cli):
    table = exact(120, freq="30min", start="2025-06-02")
    tiny.write_study('timezone = "America/Chicago"', table)
    hours = table[:100:2]
    local = table.time.dt.tz_localize("America/Chicago")
    files = (
        saved_policy("a", hours),
        saved_policy("b", hours.assign(time=local.dt.tz_convert("UTC"))),
    )
    assert scored(cli, *files) == [str(time) for time in local[100:]]


@pytest.mark.slow
def test_evaluate_knows_periods_without_times_by_their_values(cli):
    table = exact(120).drop(columns="time")
    table.loc[table.index % 10 > 5, ["demand", *VALUES]] = [150, 0, 0]
    tiny.write_study(table=table)
    lines = [str(line) for line in table.index + 2]
    assert scored(cli, saved_policy("a", table[:103])) == lines[103:]
    assert (
        "Give the history its column of times"
        in cli("evaluate", "study.toml", saved_policy("timed", exact(50))).err
    )


@pytest.mark.slow
def test_evaluate_gives_a_policy_of_the_study_its_test_part(cli):
    tiny.write_study(table=exact(120))
    study = load_study("study.toml")
    test = [str(time) for time in study.test.time]
    assert scored(cli, saved_policy("own", study.train)) == test
    unrecorded = saved_policy("unrecorded", study.train, trained_on={})
    assert scored(cli, unrecorded) == test
    assert "training part is taken for them" in cli("evaluate", "study.toml", unrecorded).err


@pytest.mark.slow
def test_evaluate_on_made_up_data(cli):
    text = f"network = '{tiny.NETWORK}'\nsynthetic = {{ train = 96, test = 4 }}\n"
    resource = 'resource = [{ name = "wind", bus = 2, capacity_mw = 60, nominal_mw = 30 }]'
    Path("made_up.toml").write_text(text + resource)
    study = load_study("made_up.toml")
    labels = [str(number) for number in range(1, 101)]
    assert scored(cli, saved_policy("own", study.train), study="made_up.toml") == labels[96:]
    part = saved_policy("part", study.train.take(slice(90)))
    assert scored(cli, part, study="made_up.toml") == labels[90:]
