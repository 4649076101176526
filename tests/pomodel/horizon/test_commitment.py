"""Which units run: known solutions, all commitments tried in turn, and quick starts."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from pytest import approx

from pomodel import Box, DataWarning, InfeasibleError, Resource, RobustOPF
from tests.oracles.days import copper_plate, points, ring
from tests.pomodel.horizon.test_intertemporal import planned

pytestmark = pytest.mark.filterwarnings("ignore:The dispatch does not cover")

UNITS = {
    "coal": {"pmin_mw": 50, "pmax_mw": 150, "energy_price": 10, "fixed_cost": 300},
    "gas": {"pmax_mw": 200, "energy_price": 40},
}


@pytest.mark.parametrize(
    ("coal", "on"),
    [
        ({"start_cost": 1000}, [0, 1, 1, 0, 1]),
        ({"start_cost": 3000}, [0, 1, 1, 0, 0]),
        ({"min_down_hours": 2}, [0, 1, 1, 0, 0]),
        ({"min_up_hours": 3}, [0, 0, 0, 0, 1]),
        ({"min_down_hours": 3, "down_hours_before": 1}, [0, 0, 1, 0, 0]),
    ],
)
def test_a_unit_runs_where_that_pays_and_its_least_times_allow(coal, on):
    plan = planned(copper_plate(UNITS, {"coal": coal}), [20, 100, 110, 20, 100])
    assert plan.on.coal.tolist() == on
    demand, starts = np.array([20, 100, 110, 20, 100]), (np.diff(on) > 0).sum()
    costs = np.where(on, 300 + 10 * demand, 40 * demand)
    assert plan.objective == approx(costs.sum() + starts * coal.get("start_cost", 0))
    assert [each.buses.price["a"] for each in plan.periods] == approx(np.where(on, 10, 40))


def cheapest_of_all(system, demands):
    """Each commitment is given in turn, by columns."""
    opf, names, costs = RobustOPF(system, regularization=0), system.network.units.index, []
    for on in product([0, 1], repeat=len(names) * len(demands)):
        rows = zip(demands, np.reshape(on, (len(demands), -1)).tolist(), strict=True)
        contexts = [
            system.context(mw, changes=dict(zip("on_" + names, row, strict=True)))
            for mw, row in rows
        ]
        costs.append(opf.solve_horizon(contexts).objective)
    return min(costs)


@pytest.mark.filterwarnings("ignore:Fell back")
@pytest.mark.parametrize("solver", ["auto", "appsi_highs", "piqp"])
def test_quadratic_costs_get_the_best_of_all_commitments(solver):
    generators = {
        "A": {"pmin_mw": 20, "pmax_mw": 150, "energy_price": 10, "fixed_cost": 900},
        "B": {"pmin_mw": 10, "pmax_mw": 150, "energy_price": 14, "fixed_cost": 500},
        "gas": {"pmax_mw": 300, "energy_price": 60},
    }
    generators["A"]["quadratic_price"], generators["B"]["quadratic_price"] = 0.1, 0.15
    system = copper_plate(generators, dict.fromkeys("AB", {"start_cost": 200}), mip_gap=1e-7)
    opf = RobustOPF(system, regularization=0, solver=solver)
    plan = opf.solve_horizon([system.context(70), system.context(170)])
    assert plan.objective == approx(cheapest_of_all(system, [70, 170]))
    assert plan.gap <= 1e-6 and not plan.timed_out


def test_a_given_commitment_is_kept_whatever_the_least_times():
    system = copper_plate(
        UNITS, {"coal": {"start_cost": 99, "min_up_hours": 5}}, commitment="given"
    )
    contexts = [system.context(100, changes=on) for on in ({"on_coal": 0}, {}, {"on_coal": 0})]
    plan = RobustOPF(system).solve_horizon(contexts)
    assert plan.on.coal.tolist() == [0, 1, 0]
    assert [each.objective for each in plan.periods] == approx([4000, 1300 + 99, 4000])


def test_the_next_horizon_owes_what_is_left_of_a_least_time():
    system = copper_plate(UNITS, {"coal": {"min_up_hours": 4, "down_hours_before": 9}})
    dear = [system.context(60, changes={"price_coal": 90})] * 2
    opf = RobustOPF(system)
    first = opf.solve_horizon([system.context(100)])
    second = opf.solve_horizon(dear, before=first)
    third = opf.solve_horizon(dear, before=second)
    assert [*first.on.coal, *second.on.coal, *third.on.coal] == [1, 1, 1, 1, 0]


def test_where_only_whole_units_fail_the_nearest_commitment_names_the_conflict():
    system = copper_plate({"coal": UNITS["coal"]}, {"coal": {"committable": True}})
    with pytest.raises(
        InfeasibleError, match="No choice of the units.*in period 1. .*status of coal"
    ):
        planned(system, [100, 20, 100])


@pytest.mark.parametrize(
    ("coal", "demands", "is_named"),
    [
        ({"committable": True, "ramp_up_mw": 10, "start_ramp_mw": 60}, [0, 140], False),
        ({"min_up_hours": 3, "down_hours_before": 9}, [100, 100, 0], True),
    ],
)
def test_a_conflict_names_a_minimum_time_only_of_a_unit_that_has_one(coal, demands, is_named):
    with pytest.raises(InfeasibleError) as raised:
        planned(copper_plate({"coal": UNITS["coal"]}, {"coal": coal}), demands)
    assert (" time of " in str(raised.value)) == is_named


def test_a_search_that_runs_out_of_time_gives_its_best_plan_and_says_so():
    system = ring(1, mip_seconds=0.001)
    with pytest.warns(DataWarning, match="ran out of its 0.001 s. This is its best plan"):
        hasty = RobustOPF(system, regularization=0).solve_horizon(*points(system, 1))
    system = ring(1)
    best = RobustOPF(system, regularization=0).solve_horizon(*points(system, 1))
    assert (hasty.timed_out, best.timed_out) == (True, False)
    assert hasty.objective * (1 - hasty.gap) - 1e-6 <= best.objective <= hasty.objective + 1e-6
    assert hasty.on.isin([0, 1]).all(axis=None)


@pytest.mark.filterwarnings("ignore:Each period is planned alone")
@pytest.mark.parametrize("horizon", [1, 24])
def test_real_time_starts_a_quick_unit_at_its_mean_cost_and_else_sheds_load(horizon):
    turbine = {"pmin_mw": 20, "pmax_mw": 50, "energy_price": 70, "fixed_cost": 400}
    plain = copper_plate(
        {"coal": UNITS["coal"], "turbine": turbine}, {"turbine": {"start_cost": 600}}
    )
    found = {}
    for quick in ([], ["turbine"]):
        system = replace(
            plain, resources=[Resource("W", "a", 80)], quick_start=quick, horizon=horizon
        )
        plan = RobustOPF(system, recourse="redispatch").solve(
            system.context(200, [60]), Box([0], [0])
        )
        assert plan.generators.loc["turbine"].tolist()[1:] == approx([0, 0, 0])
        found[len(quick)] = plan.redispatch([30])
    assert (found[0].emergency_mw, found[1].emergency_mw) == approx((30, 0))
    assert found[1].generators.output_mw["turbine"] == approx(30)
    assert found[1].operating_cost == approx(300 + 1400 + 30 * (70 + 1000 / 50))
    assert found[1].buses.price["a"] == approx(90)


@pytest.mark.parametrize("seed", range(2))
def test_an_explanation_agrees_with_finite_differences_at_the_fixed_commitment(seed):
    system = ring(seed, 3)
    plan = RobustOPF(system).solve_horizon(*points(system, seed))
    explanation = plan.explain()
    assert explanation.check(["objective", "dispatch_mw", "price"], "half_width_mw").agrees.all()
    slopes = explanation.objective_gradient("demand_mw")["demand_mw"]
    assert slopes["d in period 2"] == approx(plan.periods[2].buses.price["d"])
    meanings = explanation.binding.meaning
    assert (
        meanings.str.contains(r" in period \d$").all() and not meanings.str.contains("your").any()
    )
    assert len(explanation.ranges("forecast_mw")) == 6
