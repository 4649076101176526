"""Ramps and storage: known solutions, the stand-alone model, and paths within the reserves."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

from cases import load_study
from pomodel import (
    Box,
    DataWarning,
    Deployment,
    InfeasibleError,
    InputError,
    Prices,
    Resource,
    RobustOPF,
    StochasticOPF,
    System,
    build_model,
)
from tests.oracles.days import copper_plate, points, ring

pytestmark = pytest.mark.filterwarnings("ignore:The dispatch does not cover")

TWO = {"slow": {"pmax_mw": 200, "energy_price": 10}, "fast": {"pmax_mw": 200, "energy_price": 50}}
BATTERY = {"discharge_mw": 40, "capacity_mwh": 60, "efficiency_in": 0.9, "efficiency_out": 0.8}


def planned(system, demands, **more):
    contexts = [system.context(demand) for demand in demands]
    return RobustOPF(system, regularization=0).solve_horizon(contexts, **more)


def test_a_ramp_holds_a_cheap_unit_back_and_has_a_price():
    system = copper_plate(TWO, {"slow": {"ramp_up_mw": 20}})
    plan = planned(system, [50, 150, 150])
    assert plan.dispatch_mw.slow.tolist() == approx([50, 70, 90])
    assert plan.objective == approx(10 * 210 + 50 * 140)
    # One more MW in the first period lets the slow unit make one more in both of the others.
    assert [each.buses.price["a"] for each in plan.periods] == approx([10 - 80, 50, 50])
    assert plan.ramps.to_numpy().tolist() == [
        ["slow", "up", approx(80)],
        ["slow", "up", approx(40)],
    ]
    assert plan.ramps.index.tolist() == ["period 1", "period 2"]


def test_short_periods_ramp_less_and_cost_less():
    system = copper_plate(TWO, {"slow": {"ramp_up_mw": 20, "output_before_mw": 40}})
    plan = planned(system, [50, 50], hours=0.25)
    assert plan.dispatch_mw.slow.tolist() == approx([45, 50])
    assert plan.objective == approx((10 * 95 + 50 * 5) / 4)
    assert plan.periods[0].buses.price["a"] == approx(50)


def test_a_battery_buys_low_sells_high_and_ends_where_it_began():
    plan = planned(copper_plate(TWO, storage={"battery": BATTERY}), [100, 100, 300])
    assert plan.energy_mwh.battery.tolist()[1:] == approx([60, 30])
    assert plan.dispatch_mw.battery.iloc[2] == approx(30 * 0.8)
    assert plan.objective == approx(10 * (400 + 30 / 0.9) + 50 * (100 - 24))


def test_a_cyclic_battery_chooses_its_level():
    plan = planned(copper_plate(TWO, storage={"b": BATTERY | {"cyclic": True}}), [300, 100, 100])
    assert plan.dispatch_mw.b.iloc[0] == approx(40)
    assert plan.objective == approx(10 * (400 + 40 / 0.72) + 50 * 60)


def test_a_storage_loses_energy_from_the_first_period():
    tank = {"discharge_mw": 100, "capacity_mwh": 100, "initial_mwh": 80, "final_mwh": 0}
    system = copper_plate(TWO, storage={"tank": tank | {"standing_loss": 0.1}})
    assert planned(system, [300, 300]).dispatch_mw.tank.tolist() == approx([72, 0])


@pytest.mark.parametrize("level", [-1, 61])
def test_a_level_that_a_storage_cannot_hold_is_refused(level):
    with pytest.raises(InputError, match="initial_mwh"):
        copper_plate(TWO, storage={"battery": BATTERY | {"initial_mwh": level, "final_mwh": 5}})


def test_a_unit_was_not_both_up_and_down():
    with pytest.raises(InputError, match="Unit slow has both up_hours_before and down_hours"):
        copper_plate(TWO, {"slow": {"up_hours_before": 1, "down_hours_before": 5}})


def test_one_period_at_a_time_holds_the_battery_and_names_the_horizon():
    system = copper_plate(TWO, {"slow": {"ramp_up_mw": 20}}, {"battery": BATTERY}, horizon=1)
    with pytest.warns(DataWarning, match="storage battery .* ramp limits of slow .* horizon = 24"):
        RobustOPF(replace(system, horizon=None))
    assert RobustOPF(system).solve(system.context(300)).generators.dispatch_mw["battery"] == 0
    with pytest.raises(InputError, match="give the system a horizon"):
        planned(system, [100, 100])


@pytest.mark.parametrize("horizon", [1, 2])
@pytest.mark.filterwarnings("ignore:Each period is planned alone")
def test_reserve_is_at_most_what_a_unit_can_ramp_in_time(horizon):
    plain = copper_plate(TWO, {"slow": {"ramp_up_mw": 60, "ramp_down_mw": 30}})
    system = replace(plain, resources=[Resource("W", "a", 50)], reserve_minutes=10, horizon=horizon)
    dispatch = RobustOPF(system).solve(system.context(150), Box([0], [20]))
    assert dispatch.generators.loc["slow"].tolist()[2:] == approx([5, 5])
    assert dispatch.generators.loc["fast"].tolist()[2:] == approx([15, 15])


def solved_whole(model):
    pyo.SolverFactory("appsi_highs").solve(model, options={"mip_rel_gap": 0})
    return pyo.value(model.objective)


@pytest.mark.parametrize("seed", range(6))
def test_the_plan_is_that_of_the_whole_model_in_one_piece(seed):
    rules = [{}, {"generator_outages": "all"}, {"contingencies": ["L1"], "reserve_minutes": 20}]
    system, recourse = ring(seed, 4, **rules[seed % 3]), ["affine", "redispatch"][seed % 2]
    contexts, sets = points(system, seed)
    contexts[2] = system.context(250, changes={"in_service_L2": 0, "pmax_G2": 70, "on_G3": 1})
    if seed == 5:
        sets = [Deployment(-box.half_width_mw, box.half_width_mw / 2) for box in sets]
    opf = RobustOPF(system, set_type=type(sets[0]), regularization=0, recourse=recourse)
    whole = solved_whole(build_model(system, contexts, sets, recourse=recourse))
    assert opf.solve_horizon(contexts, sets).objective == approx(whole, rel=1e-7)


def extreme_paths(plan, rng, count=40):
    """Outputs at either end of each period's reserves, and some in between."""
    tables = [each.generators for each in plan.periods]
    low = np.array([t.dispatch_mw - t.reserve_down_mw for t in tables])
    high = np.array([t.dispatch_mw + t.reserve_up_mw for t in tables])
    zigzag = np.arange(len(tables))[:, None] % 2
    shares = [0, 1, zigzag, 1 - zigzag, *rng.uniform(-1, 2, (count, *low.shape)).clip(0, 1)]
    return [pd.DataFrame(low + share * (high - low), columns=tables[0].index) for share in shares]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_any_path_within_the_reserves_keeps_every_ramp_and_the_stores_limits(seed):
    system = ring(
        seed, reserve_factor=[0, 0.3][seed % 2], curtailment=[0, 5, 300][seed % 3], mip_gap=0.01
    )
    opf, rng = RobustOPF(system, recourse="redispatch"), np.random.default_rng(seed)
    first = opf.solve_horizon(*points(system, seed))
    second = opf.solve_horizon(*points(system, seed + 100), before=first)
    units, pmin = system.network.units, system.network.generators.pmin_mw
    on = pd.concat([first.on, second.on], ignore_index=True)
    assert first.periods[0].generators.reserve_up_mw.sum() > 0
    for before, after in zip(extreme_paths(first, rng), extreme_paths(second, rng), strict=True):
        path = pd.concat([before, after], ignore_index=True)
        for g, unit in units.iterrows():
            change, switch = path[g].diff()[1:], on[g].diff()[1:]
            up = np.where(switch > 0, max(unit.ramp_up_mw, pmin[g]), unit.ramp_up_mw)
            down = np.where(switch < 0, max(unit.ramp_down_mw, pmin[g]), unit.ramp_down_mw)
            assert (change <= up + 1e-6).all() and (-change <= down + 1e-6).all()
        for part, start in ((before, 35), (after, first.energy_mwh.battery.iloc[-1])):
            levels = levels_of(part.battery, start)
            assert 5 - 1e-6 <= min(levels) <= max(levels) <= 70 + 1e-6 and levels[-1] >= 35 - 1e-6
    # The planned levels follow from the net output alone only if it never goes both ways.
    assert levels_of(first.dispatch_mw.battery, 35) == approx(first.energy_mwh.battery.tolist())
    for g, unit in units.iterrows():
        runs = on[g].groupby((on[g].diff() != 0).cumsum()).agg(["first", "size"])[1:-1]
        assert (
            runs["size"] >= np.where(runs["first"], unit.min_up_hours, unit.min_down_hours)
        ).all()


def levels_of(output, level):
    levels = []
    for mw in output:
        level = 0.99 * level - (mw / 0.85 if mw > 0 else mw * 0.9)
        levels.append(level)
    return levels


def test_a_priced_surplus_is_not_burnt_in_the_battery():
    plain = copper_plate(TWO, storage={"battery": BATTERY | {"initial_mwh": 60}})
    system = replace(plain, resources=[Resource("W", "a", 200)], prices=Prices(curtailment=100))
    plan = RobustOPF(system, regularization=0).solve_horizon([system.context(50, [150])])
    assert plan.dispatch_mw.battery.tolist() == approx([0])
    assert plan.objective == approx(100 * 100)


def test_what_a_user_adds_holds_in_every_period():
    system = copper_plate(TWO, storage={"battery": BATTERY})
    opf = RobustOPF(system, regularization=0)
    opf.model.cap = pyo.Constraint(expr=opf.model.dispatch["slow"] <= 80)
    contexts = [system.context(100)] * 3
    assert opf.solve_horizon(contexts).dispatch_mw.slow.tolist() == approx([80] * 3)
    opf.model.dispatch["battery"].fix(0)
    with pytest.raises(InputError, match=r"dispatch\[battery\] links the periods"):
        opf.solve_horizon(contexts)


def test_an_infeasible_horizon_names_its_periods_and_the_limits_in_conflict():
    units = {"slow": {"ramp_up_mw": 20}, "fast": {"ramp_up_mw": 30}}
    system = copper_plate(TWO, units)
    times = pd.date_range("2025-01-01", periods=4, freq="h")
    contexts = [
        system.context(mw, time=t) for mw, t in zip([90, 100, 160, 170], times, strict=True)
    ]
    with pytest.raises(InfeasibleError) as refusal:
        RobustOPF(system).solve_horizon(contexts)
    periods, limits = str(refusal.value).split("conflict is in ")[1].split(". These limits")
    assert periods == "2025-01-01 01:00:00 to 2025-01-01 02:00:00"
    assert "the ramp up of slow, the ramp up of fast" in limits and "the demand" in limits
    with pytest.raises(
        InfeasibleError, match="in period 1. Demand exceeds all capacity .* by 50 MW"
    ):
        planned(copper_plate(TWO), [100, 450, 100])


@pytest.mark.parametrize(
    ("units", "storage", "rules", "cause"),
    [
        ({"slw": {"ramp_up_mw": 1}}, None, {}, "unknown generator 'slw'. Did you mean 'slow'"),
        ({"slow": {"ramp_up": 1}}, None, {}, "unknown column 'ramp_up'"),
        ({"slow": {"ramp_up_mw": -1}}, None, {}, "ramp_up_mw of unit slow must not be negative"),
        ({"slow": {"start_cost": "much"}}, None, {}, "start_cost of unit slow must be a finite"),
        (None, {"b": {"discharge_mw": 1}}, {}, "needs the column 'capacity_mwh'"),
        (None, {"b": BATTERY | {"efficiency_in": 90}}, {}, "efficiency_in of storage b must be a"),
        (None, {"b": BATTERY | {"initial_mwh": 61}}, {}, "Storage b has final_mwh above its"),
        (None, None, {"horizon": 0}, "horizon must be at least 1"),
        (None, None, {"commitment": "optimize"}, "Did you mean 'optimise'"),
        (None, None, {"quick_start": "fast"}, "quick_start must be a list"),
        (None, None, {"quick_start": ["gas"]}, "quick_start: unknown generator 'gas'"),
        (None, None, {"generator_outages": "biggest"}, 'must be "largest", "all" or a list'),
        (None, {"b": BATTERY}, {"generator_outages": ["b"]}, "b can draw power"),
        (None, None, {"mip_gap": 5}, "mip_gap must be at most 0.5"),
    ],
)
def test_bad_input_names_its_cause(units, storage, rules, cause):
    with pytest.raises(InputError, match=cause):
        copper_plate(TWO, units, storage, **rules)


def test_uneven_times_and_the_stochastic_program_are_refused():
    system = copper_plate(TWO)
    contexts = [system.context(time=f"2025-01-01 0{hour}:00") for hour in (0, 1, 3)]
    with pytest.raises(InputError, match="2025-01-01 03:00 comes after 2025-01-01 01:00"):
        RobustOPF(system).solve_horizon(contexts)
    with pytest.raises(InputError, match="plans one period alone"):
        StochasticOPF(system)
    with pytest.warns(DataWarning, match="reserve_minutes has no effect"):
        System(system.network, reserve_minutes=10)


def test_an_empty_list_of_contexts_is_not_taken_for_the_nominal_one():
    with pytest.raises(InputError, match="There are 0 contexts"):
        build_model(load_study("case5").system, [])
