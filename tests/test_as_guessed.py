"""The calls that a new user tries first either work, or say what to call instead."""

from dataclasses import replace
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from cases import history_study, plots, read_history
from pomodel import Box, Budget, InputError, Resource, RobustOPF, System, read_network
from tests.support import DATA, study
from training import History, Settings, evaluate, fit, load_policy

SYSTEM = study("case5").system
QUICK = Settings(sampler="rescaled")


@cache
def past():
    """The errors are large by day and small at night."""
    rng, time = np.random.default_rng(0), pd.date_range("2025-01-06", periods=720, freq="h")
    size = 8 - 6 * np.cos(2 * np.pi * time.hour.to_numpy() / 24)
    table = pd.DataFrame({"demand": rng.uniform(600, 900, len(time))}, time)
    for name in ("W1", "W2"):
        table[f"{name}_forecast"] = forecast = rng.uniform(70, 130, len(time))
        table[f"{name}_actual"] = forecast + size * rng.standard_normal(len(time))
    return table


@cache
def policy():
    return fit("quantile", SYSTEM, past(), QUICK).policy


@pytest.mark.slow
def test_an_index_of_times_serves_as_a_time_column_does():
    column = past().rename_axis("time").reset_index()
    history = read_history(past(), SYSTEM)
    assert list(history.time) == list(past().index)
    by_column = fit("quantile", RobustOPF(SYSTEM), History(column, ["W1", "W2"]), QUICK).policy
    pd.testing.assert_frame_equal(policy().weights, by_column.weights)
    widths = [policy().prescribe(t[:24]).W1_half_width_mw.to_numpy() for t in (past(), column)]
    assert widths[0] == pytest.approx(widths[1])
    assert len(history_study(SYSTEM, past()).test) == len(history_study(SYSTEM, history).test)
    costs = (
        evaluate(SYSTEM, policy(), past()[:3]),
        evaluate(RobustOPF(SYSTEM), policy(), column[:3]),
    )
    assert list(costs[0].operating_cost) == pytest.approx(list(costs[1].operating_cost))


@pytest.mark.slow
def test_set_for_keeps_the_hour():
    widths = []
    for hour in (0, 12):
        row = past().iloc[hour]
        context = SYSTEM.context(row.demand, [row.W1_forecast, row.W2_forecast], time=row.name)
        widths.append(policy().set_for(SYSTEM, context).half_width_mw)
        assert widths[-1] == pytest.approx(policy().sets(past())[hour].half_width_mw)
    assert (widths[1] > 2 * widths[0]).all()


def test_a_policy_makes_its_own_opf():
    stored = load_policy(DATA / "formats/v1/policy-budget.json")
    trained = replace(stored, recourse="redispatch", regularization=0.5)
    opf = trained.opf(SYSTEM)
    assert (opf.set_type, opf.recourse, opf.regularization) == (Budget, "redispatch", 0.5)
    with pytest.raises(InputError, match=r"policy\.opf\(system\)"):
        trained.dispatch(RobustOPF(SYSTEM), past()[:2])


def test_plots_need_no_actuals():
    contexts = past()[:24].filter(regex="demand|forecast")
    ax = plots.intervals_over_time(policy(), contexts, "W1")
    assert "actual" not in ax.get_legend_handles_labels()[1]
    assert contexts.W1_forecast.to_numpy() == pytest.approx(ax.lines[0].get_ydata()[:24])
    stack = plots.day(policy().dispatch(SYSTEM, contexts)).axes[0]
    top = stack.collections[-1].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(contexts.demand.max())
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: RobustOPF(SYSTEM.network), "RobustOPF(System("),
        (lambda: RobustOPF(SYSTEM, set_type="budget"), "a class such as Budget"),
        (lambda: System("grid.m"), "read_network("),
        (lambda: System(SYSTEM.network, ["W1"]), 'Resource("north"'),
        (lambda: System(SYSTEM.network, Resource("W", 3, 10)), "[Resource("),
        (lambda: RobustOPF(SYSTEM).solve(past()), "policy.dispatch(system, table)"),
        (lambda: RobustOPF(SYSTEM).solve(None, policy()), "policy.set_for(system, context)"),
        (lambda: RobustOPF(SYSTEM).solve(None, Box), "not the class Box"),
        (lambda: fit(SYSTEM, past(), "quantile"), 'fit("prescribed", system, history'),
        (lambda: fit("quantile", SYSTEM.network, past()), 'fit("prescribed", system, history'),
        (lambda: fit("quantile", SYSTEM, "history.csv"), "read_history("),
        (lambda: read_history(past(), ["W1", "W2"]), 'read_history("history.csv", system)'),
        (lambda: evaluate(SYSTEM, fit("full", SYSTEM, past()), past()), ").policy"),
        (lambda: policy().set_for(SYSTEM, past()), "policy.sets(table)"),
        (lambda: policy().dispatch(past(), SYSTEM), "policy.dispatch(system, contexts)"),
        (lambda: plots.day(policy()), "plots.day(policy.dispatch("),
        (lambda: read_network(SYSTEM.network), "read_network("),
    ],
)
def test_a_wrong_type_is_answered_with_the_right_call(call, advice):
    with pytest.raises(InputError) as error:
        call()
    assert advice in str(error.value)


def test_results_display_as_tables_in_a_notebook():
    dispatch = RobustOPF(SYSTEM).solve(None, Box([0, 0], [10, 10]))
    shown = [
        (dispatch, "G3"),
        (dispatch.explain(), "line 4–5"),
        (dispatch.redispatch([90, 140]), "G3"),
        (policy(), "W1"),
    ]
    for result, word in shown:
        assert "<table" in result._repr_html_()
        assert word in result._repr_html_()
