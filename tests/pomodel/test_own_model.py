"""What a user adds to the Pyomo model counts everywhere, and an edit is never ignored."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from cases import load_study
from pomodel import (
    Box,
    Budget,
    Context,
    InfeasibleError,
    InputError,
    RobustOPF,
    StochasticOPF,
    build_model,
)
from sensitivity import Problem
from tests.oracles.differences import verdict
from tests.support import (
    REFERENCE,
    add_storage,
    dispatches,
    loss_and_gradient,
    power_flow,
    reference_point,
    study,
)
from training import (
    Adam,
    ExceedanceCost,
    PooledErrors,
    Recipe,
    Settings,
    evaluate,
    fit,
    train,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::sensitivity.KinkWarning", "ignore::sensitivity.NotUniqueWarning"
)
BOX = Box([0, 0], [20, 25])


def injections(dispatch, source, sink, errors):
    """Each bus's injection when `errors` happen, from the result's tables and the storage."""
    values, system = dispatch.explain().solution.variables, dispatch.system
    output = dispatch.generators.dispatch_mw - dispatch.participation @ errors
    net = output.groupby(dispatch.generators.bus).sum().sub(dispatch.buses.demand_mw, fill_value=0)
    delivered = dispatch.resources.forecast_mw - dispatch.resources.curtailment_mw + errors
    for farm in system.resources:
        net[farm.bus] += delivered[farm.name]
    net[source] -= values["charge"]
    net[sink] += 0.95 * values["charge"] - values["follow"] * errors[0]
    assert values["charge"] > 1 and values["follow"] > 0.01
    assert net.sum() == pytest.approx(0, abs=1e-6)
    return net


@pytest.mark.parametrize(("k", "lines"), [(0, ()), (0, "all"), (6, ())])
def test_flows_with_storage_equal_an_independent_power_flow(k, lines):
    system, context, box = reference_point(REFERENCE[k])
    prices = RobustOPF(system).solve(context, box).buses.price
    source, sink = prices.idxmin(), prices.idxmax()
    dispatch = add_storage(RobustOPF(system, lines=lines), source, sink).solve(context, box)
    calm = injections(dispatch, source, sink, 0 * box.center_mw)
    assert dispatch.lines.flow_mw.tolist() == pytest.approx(power_flow(system.network, calm))
    corner = box.center_mw - box.half_width_mw
    flows = power_flow(system.network, injections(dispatch, source, sink, corner))
    over = np.concatenate([flows, -flows]) - np.tile(dispatch.lines.limit_mw, 2)
    assert dispatch.exposure.excess(corner)[-len(over) :] == pytest.approx(over)
    assert (dispatch.lines.flow_mw.abs() <= dispatch.lines.limit_mw + 1e-6).all()


def test_the_training_gradient_goes_through_storage_and_added_costs():
    case, rng = study("case5"), np.random.default_rng(0)
    opf = add_storage(RobustOPF(case.system), "5", "4")
    opf.model.objective.expr += 3 * opf.model.half_width_mw["W1"] + opf.model.reserve_up["G3"]
    policy = fit("p-all", opf, case.train, Settings(epochs=0)).policy
    weights = 0.6 * policy.map.weights + 0.1 * rng.standard_normal(policy.map.weights.shape)
    rows = np.argsort(-case.train.table.demand_4.to_numpy())[:3]
    batch = (case.train.take(rows), [case.train.errors_mw] * 3)

    def result(w):
        return loss_and_gradient(opf, policy.with_weights(w), ExceedanceCost(), *batch)

    gradient = result(weights)[1]
    assert verdict(gradient, lambda w: result(w)[0], weights, 1e-6) == "match"
    context = case.train.context(case.system, rows[0])
    dispatch = opf.solve(context, policy.with_weights(weights).sets(case.train)[rows[0]])
    assert dispatch.costs["wear_cost"] > 1
    assert dispatch.exposure.excess(case.train.errors_mw)[:, 10:].max() > 1  # Lines matter here.


def test_explanations_follow_storage_and_its_parameters():
    opf = add_storage(RobustOPF(study("case5").system), "5", "2")
    table = opf.solve(None, BOX).explain().check(wrt=["efficiency", "half_width_mw", "demand_mw"])
    assert table.agrees.all()
    assert table.analytic["efficiency"].xs("flow_mw", level="of").abs().max() > 1


def test_the_stochastic_program_has_the_storage_too():
    system, errors = study("case5").system, np.zeros((1, 2))
    opf = add_storage(RobustOPF(system, regularization=0), "5", "4")
    found = StochasticOPF(opf).solve(system.context(), errors)
    assert found.operating_cost == pytest.approx(opf.solve().objective)
    assert found.operating_cost < StochasticOPF(system).solve(system.context(), errors).lower_bound
    assert found.costs["wear_cost"] == pytest.approx(opf.solve().costs["wear_cost"], rel=1e-4)


def test_an_edit_of_the_stochastic_model_lasts_when_lines_join():
    system = study("case5").system
    program = StochasticOPF(system)
    program.model.objective.expr += 1000
    ours, plain = (
        each.solve(system.context(), np.zeros((1, 2))) for each in (program, StochasticOPF(system))
    )
    assert len(program.model.line) > 0
    assert ours.operating_cost == pytest.approx(plain.operating_cost + 1000)


def test_infeasibility_counts_an_added_injection():
    system = study("case5").system
    opf = RobustOPF(system)
    opf.model.net_injection["2"] += 50
    with pytest.raises(InfeasibleError, match="exceeds all capacity and forecasts by 170 MW"):
        opf.solve(system.context({2: 2000}))


def test_an_injection_that_only_lines_bound_is_solved():
    system, found = study("case5").system, []
    for lines in ((), "all"):
        model = (opf := RobustOPF(system, lines=lines)).model
        model.trade = pyo.Var()
        model.net_injection["1"] += model.trade
        model.net_injection["4"] -= model.trade
        model.objective.expr -= model.trade
        found.append(opf.solve().objective)
    assert found[0] == pytest.approx(found[1])


def test_added_costs_appear_in_the_costs_the_loss_and_the_evaluation():
    case = study("case5")
    opf = add_storage(RobustOPF(case.system), "5", "4")
    opf.model.objective.expr += 2 * opf.model.dispatch["G1"]
    dispatch = opf.solve(None, BOX)
    assert dispatch.costs["added_cost"] == pytest.approx(2 * 40)
    assert dispatch.costs.drop("regularization").sum() == pytest.approx(dispatch.objective)
    paid = dispatch.costs.drop(["regularization", "shortfall_penalty"]).sum()
    assert ExceedanceCost()(dispatch, np.zeros((1, 2))).value == pytest.approx(paid)
    table = evaluate(opf, fit("full", opf, case.train).policy, case.test.take(slice(5)))
    parts = table.filter(like="_cost").drop(columns=["operating_cost", "penalised_cost"])
    assert parts.sum(axis=1).tolist() == pytest.approx(table.operating_cost.tolist())
    assert (table.added_cost > 1).all()


def test_a_new_objective_may_wrap_the_old_one():
    model = (opf := RobustOPF(study("case5").system)).model
    plain = opf.solve(None, BOX).costs
    model.objective.deactivate()
    model.total = pyo.Objective(expr=model.objective + 7)
    assert opf.solve(None, BOX).costs.to_dict() == pytest.approx({**plain, "added_cost": 7})
    model.total.expr = model.energy_cost
    with pytest.raises(InputError, match="shortfall_penalty as one of its terms"):
        opf.solve(None, BOX)


def test_flows_or_a_balance_edited_apart_from_the_injections_are_refused():
    system = study("case5").system
    model = (opf := RobustOPF(system, lines=["L6"])).model
    model.line["L6"].base_flow.set_value(model.line["L6"].base_flow.body == 30)
    with pytest.raises(InputError, match="flow of line L6 was edited.*net_injection"):
        opf.solve()
    model = (opf := RobustOPF(system)).model
    model.balance[0].set_value(model.balance[0].body + 30 == 0)
    with pytest.raises(InputError, match="balance was edited.*net_injection"):
        opf.solve()


def test_a_context_or_set_in_the_model_is_used_or_the_clash_is_named():
    case = study("case5")
    opf, context = RobustOPF(case.system), case.system.context({2: 250, 3: 300, 4: 400})
    expected = opf.solve(context, Box([0, 0], [12, 0]))
    opf.model.demand_mw["2"], opf.model.half_width_mw["W1"] = 250, 12
    assert opf.solve().objective == expected.objective == opf.solve(context).objective
    assert opf.solve().buses.demand_mw["2"] == 250
    with pytest.raises(InputError, match=r"model.demand_mw\['2'\] was set to 250.* gives 300"):
        opf.solve(case.system.context())
    with pytest.raises(InputError, match="was set to 250"):
        evaluate(opf, fit("full", opf, case.train).policy, case.test)


@pytest.mark.parametrize(
    ("table", "cell", "value"),
    [
        ("generators", ("G5", "energy_price"), 35),
        ("generators", ("G3", "reserve_eligible"), False),
        ("lines", ("L6", "reactance"), 0.05),
        ("buses", ("2", "demand_mw"), 250),
    ],
)
def test_an_edited_network_is_refused_by_an_old_opf_and_used_by_a_new_one(table, cell, value):
    system = load_study("case5").system
    old, program = RobustOPF(system), StochasticOPF(system)
    before = old.solve(None, BOX).objective
    getattr(system.network, table).loc[cell] = value
    for solve in (old.solve, lambda: program.solve(system.context(), np.zeros((1, 2)))):
        with pytest.raises(InputError, match=rf"network.{table} \({cell[1]}\) has changed"):
            solve()
    afresh = replace(system, network=replace(system.network))
    after = RobustOPF(system).solve(None, BOX)
    pd.testing.assert_frame_equal(after.lines, RobustOPF(afresh).solve(None, BOX).lines)
    assert after.objective != pytest.approx(before)


def test_an_edit_that_makes_the_network_invalid_is_named():
    system = load_study("case5").system
    system.network.generators.loc["G1", "pmax_mw"] = -1
    with pytest.raises(InputError, match="G1 has pmin above pmax"):
        RobustOPF(system)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"set_type": Budget}, "set_type=Box"), ({"regularization": 1e-3}, "regularization=1e-05")],
)
def test_a_policy_refuses_another_kind_of_opf(options, cause):
    case = study("case5")
    policy = fit("full", RobustOPF(case.system), case.train).policy
    other = RobustOPF(case.system, **options)
    recipe = Recipe(loss=ExceedanceCost(), sampler=PooledErrors(case.train), optimiser=Adam())
    with pytest.raises(InputError, match=cause):
        train(other, policy, case.train, recipe)
    with pytest.raises(InputError, match=cause):
        evaluate(other, policy, case.test)


def test_a_users_constraint_binds_whatever_its_name():
    model = (opf := RobustOPF(study("case5").system)).model
    model.my_swing_bound = pyo.Constraint(expr=model.reserve_up["G3"] <= 10)
    binding = opf.solve(None, BOX).explain().binding.index
    assert [name for name in binding if "swing_bound" in name] == ["my_swing_bound"]


def test_a_further_field_of_a_context_sets_its_param_on_every_path():
    @dataclass(frozen=True, eq=False)
    class Priced(Context):
        energy_price: np.ndarray

    system, box = study("case5").system, Box([0, 0], [10, 15])
    plain, prices = system.context(), 2 * system.network.generators.energy_price.to_numpy()
    context, opf = Priced(plain.demand_mw, plain.forecast_mw, prices), RobustOPF(system)
    alone, (in_series,) = opf.solve(context, box), dispatches(opf, [context], [box])
    assert alone.costs.energy_cost == pytest.approx(prices @ alone.generators.dispatch_mw)
    assert in_series.objective == pytest.approx(alone.objective)
    stated = Problem(build_model(system, context, box)).solve().objective
    assert stated == pytest.approx(alone.objective, rel=1e-6)
