"""Periods that are not the network's snapshots: longer ones, and those at other times."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from pomodel import DataWarning, InputError, Resource, RobustOPF, System, from_pypsa
from tests import tiny
from tests.pomodel.io.pypsa_net.support import QUIET, day, planned
from training import fit

pytest.importorskip("pypsa")
pytestmark = [pytest.mark.slow, QUIET]


def quarter_hours(load):
    n = day(load, "15min")
    n.snapshot_weightings = n.snapshot_weightings * 0.25
    n.add("StorageUnit", "battery", bus="a", p_nom=50, max_hours=0.2, state_of_charge_initial=10)
    return n


def test_an_hour_of_equal_quarters_is_an_hour_long():
    n = quarter_hours(np.repeat([80, 60, 90], 4))
    plan = planned(from_pypsa(n), n.snapshots[::4])
    assert plan.dispatch_mw.battery.sum() == approx(10)
    assert plan.objective == approx(100 * (230 - 10))


def test_an_hour_of_quarters_that_differ_is_refused_unless_it_has_its_own_demand():
    n = quarter_hours([80, 70, 60, 50] * 2)
    with pytest.raises(
        InputError, match="1 h covers several snapshots.* demand of bus a.*snapshot"
    ):
        planned(from_pypsa(n), n.snapshots[::4])
    system = System(from_pypsa(n), horizon=2)
    contexts = [system.context(65, time=time) for time in n.snapshots[::4]]
    assert RobustOPF(system).solve_horizon(contexts).objective == approx(100 * (130 - 10))


def test_weights_that_contradict_the_times_get_a_warning():
    n = quarter_hours([80] * 4)
    n.snapshot_weightings = n.snapshot_weightings * 4
    with pytest.warns(DataWarning, match="0.25 h apart.* charges for 1 h"):
        from_pypsa(n)


def test_a_snapshot_without_a_weight_costs_only_its_starts_and_has_a_cheap_dispatch():
    n = day([50, 50, 130, 150])
    n.snapshot_weightings["objective"] = [0.0, 0, 90, 90]
    unit = {"committable": True, "up_time_before": 0, "start_up_cost": 700}
    slow = {"ramp_limit_start_up": 0.4, "ramp_limit_up": 0.3}
    n.add("Generator", "base", bus="a", p_nom=100, marginal_cost=15, **unit, **slow)
    plan = planned(from_pypsa(n), n.snapshots)
    assert plan.dispatch_mw.base.tolist() == approx([40, 50, 80, 100])
    assert plan.objective == approx(700 + 90 * (180 * 15 + 100 * 100))


def test_a_period_without_a_snapshot_is_refused_only_for_what_it_would_take():
    n = day([80, 120])
    n.add("Bus", "b")
    n.add("Line", "line", bus0="a", bus1="b", x=0.1, s_nom=900)
    n.add("Load", "mill", bus="b", p_set=[40, 10])
    n.add("Generator", "farm", bus="b", p_nom=60, p_max_pu=[0.2, 0.7], marginal_cost=[0, 0])
    system = System(from_pypsa(n))
    with pytest.raises(InputError, match="differ in the pmax of generator farm. .*--snapshot"):
        system.context(100, time="2031-01-01")
    with pytest.raises(InputError, match="differ in the demand of bus a, b. .*--snapshot"):
        system.context(changes={"pmax_farm": 30})
    context = system.context(250, changes={"pmax_farm": 30})
    assert context.demand_mw == approx([200, 50])  # The mean demands are 100 and 25 MW.
    with pytest.raises(InputError, match="pmax of generator farm"):
        fit("percentile", System(from_pypsa(n), [Resource("wind", "a", 60)]), tiny.history())
    replaced = System(from_pypsa(n), [Resource("wind", "b", 60, replaces="farm")])
    assert fit("percentile", replaced, tiny.history()).policy.resources[0].name == "wind"


def test_a_single_snapshot_has_the_weight_of_its_investment_period_too(cli):
    n = day([80])
    n.set_investment_periods([2030])
    n.investment_period_weightings["objective"] = 3.0
    n.export_to_netcdf("grid.nc")
    solved = cli("solve", "grid.nc", "--snapshots", "all", "--json").json
    assert solved["objective"] == approx(3 * 80 * 100)


def test_investment_periods_that_share_their_times():
    n = day([80, 120])
    times = n.snapshots
    n.set_investment_periods([2030, 2040])
    assert planned(from_pypsa(n), times).objective == approx(100 * 200)
    n.loads_t.p_set = pd.DataFrame({"town": [80.0, 120, 90, 130]}, n.snapshots)
    with pytest.raises(InputError, match="have one time, and they differ.*--snapshot"):
        planned(from_pypsa(n), times)
