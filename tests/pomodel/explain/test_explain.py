import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from pomodel import Box, RobustOPF
from tests.support import REFERENCE, reference_point, study
from training import Settings, evaluate, fit

pytestmark = pytest.mark.filterwarnings(
    "ignore::sensitivity.KinkWarning", "ignore::sensitivity.NotUniqueWarning"
)


@pytest.mark.parametrize("entry", REFERENCE)
def test_objective_gradient_matches_the_reference(cli, entry):
    Path("p.json").write_text(json.dumps(entry["point"]))
    reply = cli("explain", entry["study"], "--point", "p.json", "--json").json
    for name, expected in entry["objective_gradient"].items():
        assert reply["objective_gradient"][name] == pytest.approx(expected, abs=1e-3)
    assert reply["objective_gradient"]["demand_mw"] == pytest.approx(reply["price"], abs=1e-6)
    assert set(reply["sensitivities"][0]) == {"of", "element", "wrt", "parameter", "value"}


@pytest.mark.parametrize(
    ("k", "wrt"), [(1, None), (5, None), (6, ["half_width_mw", "forecast_mw"])]
)
def test_every_derivative_matches_finite_differences(k, wrt):
    system, context, box = reference_point(REFERENCE[k])
    explanation = RobustOPF(system).solve(context, box).explain()
    table = explanation.check(wrt=wrt)
    assert table.agrees.all(), table[~table.agrees]
    assert table.analytic.xs("price", level="of").abs().max() > 0.01
    assert not explanation.solution.nonunique_variables


def test_ranges_see_lines_that_are_not_monitored():
    system, context, box = reference_point(REFERENCE[2])
    opf = RobustOPF(system)
    base = opf.solve(context, box)
    ranges = base.explain().ranges(["demand_mw", "line_limit_mw"])
    slack_line = ranges.loc["line_limit_mw", "L5"]
    assert slack_line.lower == pytest.approx(base.lines.worst_flow_mw["L5"])
    assert (slack_line.lower_ended_by, slack_line.upper) == ("line[L5]", np.inf)

    def binding(demand):
        moved = replace(context, demand_mw=np.where(np.arange(5) == 1, demand, context.demand_mw))
        return set(opf.solve(moved, box).explain().solution.constraints.query("slack == 0").index)

    for end, outwards in (("lower", -0.01), ("upper", 0.01)):
        edge = ranges.loc[("demand_mw", "2"), end]
        assert binding(edge - outwards) == binding(210) != binding(edge + outwards)


def test_an_empty_box_is_a_kink_with_the_cheapest_reserve_as_its_slope(cli):
    reply = cli("explain", "case5", "--json", "--half-width", 0)
    assert reply.json["objective_gradient"]["half_width_mw"]["W1"] == pytest.approx(2 * 15)
    assert ("center_mw", "W1") in [(k["wrt"], k["parameter"]) for k in reply.json["kinks"]]
    assert "kink" in reply.err
    text = cli("explain", "case5", "--half-width", 0).out
    assert "line 4–5 (L6)" in text
    assert "the output of G1 plus its up reserve is at its maximum" in text


@pytest.mark.slow
def test_training_goes_through_a_constraint_that_a_user_adds():
    case = study("case5")
    free, capped = RobustOPF(case.system), RobustOPF(case.system)
    model = capped.model
    model.cap_mw = pyo.Param(initialize=20, mutable=True)
    model.area_cap = pyo.Constraint(
        expr=model.reserve_up["G3"] + model.reserve_up["G4"] <= model.cap_mw
    )

    dispatch = capped.solve(None, Box([0, 0], [20, 20]))
    assert dispatch.generators.reserve_up_mw[["G3", "G4"]].sum() == pytest.approx(20)
    assert dispatch.explain().check(wrt=["cap_mw", "half_width_mw"]).agrees.all()
    assert "area_cap" in dispatch.explain().binding.index

    settings, test = Settings(epochs=25, batch_size=8), case.test.take(slice(60))
    costs = [
        evaluate(
            capped, fit("single", opf, case.train, settings).policy, test, case.test_errors()[:60]
        ).operating_cost.mean()
        for opf in (capped, free)
    ]
    assert costs[0] < costs[1]


def test_a_plan_for_redispatch_is_explained_too():
    system = study("case5").system
    context = system.context({2: 60, 3: 60, 4: 60})  # more wind than demand
    dispatch = RobustOPF(system, recourse="redispatch").solve(context, Box([-20, -25], [30, 40]))
    explanation = dispatch.explain()
    assert dispatch.resources.own_share.max() > 0.1
    assert explanation.binding.index.str.startswith("own_cover").any()
    assert explanation.check(wrt=["half_width_mw", "forecast_mw"]).agrees.all()
