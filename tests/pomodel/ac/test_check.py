"""The check of a plan by AC power flows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from pomodel import Box, Budget, Deployment, Ellipsoid, RobustOPF, System, read_network
from pomodel.formulation.reserves import farthest
from tests.pomodel.ac.grids import BOX, at_buses, case5, injections, opf5
from tests.support import study


@pytest.mark.parametrize("uncertainty", [BOX, Deployment([-30, -45], [10, 15])])
def test_each_case_balances_and_the_holders_of_reserve_share_the_losses(uncertainty):
    system = study("case5").system
    opf = RobustOPF(system, set_type=type(uncertainty), recourse="redispatch")
    plan = opf.solve(system.context(1000), uncertainty)
    check, reserve = plan.check_ac(), plan.generators.reserve_up_mw
    rise, fall = ([22, 27], [-18, -33]) if uncertainty is BOX else ([10, 15], [-30, -45])
    assert check.errors_mw.to_numpy() == approx(np.array([[0, 0], rise, fall]))
    assert not plan.resources.curtailment_mw.any()
    for case, error in check.errors_mw.iterrows():
        generators, losses = check.generators.loc[case], check.cases.losses_mw[case]
        assert generators.loss_mw.to_numpy() == approx(losses * reserve / reserve.sum(), abs=1e-5)
        made = generators.output_mw + 1j * generators.reactive_mvar
        made = at_buses(system.network, made, generators.bus)
        made[["3", "5"]] += plan.context.forecast_mw + error.to_numpy()
        demand = system.network.buses.demand_mw + 1j * system.network.ac_buses.demand_mvar
        sent = injections(system.network, check.buses.loc[case])
        assert sent.to_numpy() == approx(made - demand, abs=1e-5)
    overloads = check.violations.query("kind == 'overload'").set_index(["case", "element"])
    over = check.lines.query("flow_mva > limit_mva + 1e-3")
    assert len(over)
    assert overloads.value.to_dict() == over.flow_mva.to_dict()


def test_a_plan_on_ac_is_its_own_power_flow_at_the_forecast():
    plan = opf5().solve(case5().context(900, changes={"in_service_L5": 0}), BOX)
    check = plan.check_ac()
    assert check.buses.loc["forecast"].voltage_pu.to_numpy() == approx(plan.buses.voltage_pu)
    assert check.generators.loc["forecast"].loss_mw.to_numpy() == approx(0, abs=1e-5)
    assert check.cases.violations["forecast"] == 0


def test_losses_that_no_unit_has_room_for_push_units_past_their_limits():
    network = case5().network
    full = network.generators.assign(pmax_mw=[40, 170, 390, 200, 200])
    lines = network.lines.assign(limit_mw=np.inf)
    check = RobustOPF(System(replace(network, generators=full, lines=lines))).solve().check_ac()
    beyond = check.violations.query("kind == 'output'")
    assert (beyond.value - beyond.limit).sum() == approx(check.cases.losses_mw["forecast"])


def test_a_power_flow_that_does_not_converge_gives_no_number():
    network = case5().network
    weak = replace(network, lines=network.lines.assign(reactance=40 * network.lines.reactance))
    check = RobustOPF(System(weak)).solve().check_ac()
    row = check.cases.loc["forecast"]
    assert (row.converged, "did not converge" in row.note) == (False, True)
    assert row.drop(["converged", "note"]).isna().all()
    assert check.buses.empty
    assert "did not converge" in repr(check)


def test_a_unit_that_a_horizon_switches_off_gives_no_reactive_power():
    network = case5().network
    generators = network.generators.assign(fixed_cost=[0, 0, 0, 500, 0])
    units = pd.DataFrame({"committable": True}, ["G4"])
    system = System(replace(network, generators=generators, units=units), horizon=2)
    plan = RobustOPF(system).solve_horizon([system.context(500), system.context(1000)])
    off, on = (
        period.check_ac().generators.reactive_mvar["forecast", "G4"] for period in plan.periods
    )
    assert (off, on != 0) == (0, True)


def test_the_farthest_error_lies_in_the_set():
    ones = np.ones(3)
    budget = Budget(0 * ones, 10 * ones, 0 * ones, 1.5, 1.5)
    assert farthest(budget, -ones) == approx([-10, -5, 0], abs=1e-4)
    assert farthest(Ellipsoid([1, 0], [3, 4], np.eye(2)), ones[:2]) == approx([2.8, 3.2], abs=1e-4)
    assert farthest(Box([1, 0], [3, 4]), np.array([1, -1])) == approx([4, -4])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pomodel.DataWarning")
def test_the_tables_of_rts_gmlc_have_the_ac_data_of_its_matpower_case():
    ours, theirs = read_network("rts-gmlc:"), read_network("matpower:case_RTS_GMLC")
    for table in ("ac_buses", "ac_lines"):
        columns = getattr(ours, table).columns.intersection(getattr(theirs, table).columns)
        pair = (getattr(each, table)[columns].to_numpy(float) for each in (ours, theirs))
        assert next(pair) == approx(next(pair), abs=1e-3)
    for real_units in (False, True):
        network = read_network("rts-gmlc:", real_units=real_units)
        system = System(network, commitment="given", ac=True)
        model = RobustOPF(system).model
        assert (model.qmax_mvar["114"].value, model.qmax_mvar["122"].value) == (200, 96)
    assert RobustOPF(system).solve().check_ac().cases.violations.tolist() == [0]
