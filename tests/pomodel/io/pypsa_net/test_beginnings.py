"""How units and storage begin, and what an earlier solve may decide of that."""

from dataclasses import replace

import pandas as pd
import pytest
from pytest import approx

from pomodel import DataWarning, InputError, RobustOPF, System, from_pypsa
from pomodel.io.pypsa_net.installed import release
from tests.pomodel.io.pypsa_net.support import OPTIONS, QUIET, cost_of, day, planned

pytest.importorskip("pypsa")
pytestmark = [pytest.mark.slow, QUIET]
UNIT = {"bus": "a", "p_nom": 100, "marginal_cost": 10, "committable": True, "p_min_pu": 0.3}


def test_a_down_time_beside_the_default_up_time():
    n = day([80] * 4)
    n.add("Generator", "unit", **UNIT, down_time_before=1, start_up_cost=5000)
    owing = n.copy()
    owing.generators.loc["unit", "min_down_time"] = 3
    if release() >= (1, 4):
        assert cost_of(n) == approx(320 * 10 + 5000)
        assert cost_of(owing) == approx(160 * 100 + 160 * 10 + 5000)
        return
    with pytest.warns(DataWarning, match="unit has both .* takes it as on"):
        assert cost_of(n) == approx(320 * 10)
    with pytest.raises(InputError, match="unit has both .* set up_time_before to 0"):
        from_pypsa(owing)


def test_from_pypsa_1_4_what_is_not_committable_was_on():
    n = day([80] * 4)
    slow = {"p_nom": 100, "up_time_before": 0, "ramp_limit_up": 0.2, "p_init": 30}
    n.add("Generator", "slow", bus="a", marginal_cost=10, **slow)
    made = 50 + 70 + 80 + 80 if release() >= (1, 4) else 0 + 20 + 40 + 60
    assert cost_of(n) == approx(10 * made + 100 * (320 - made))


def test_a_set_point_of_0_leaves_a_unit_on_that_can_idle():
    n = day([80] * 3)
    idle = pd.Series([None, 0, None], n.snapshots, dtype=float)
    n.add("Generator", "unit", **(UNIT | {"p_min_pu": 0}), start_up_cost=500, p_set=idle)
    assert cost_of(n) == approx(160 * 10 + 80 * 100)


def test_only_pypsas_own_initial_level_is_spared_the_first_loss():
    n = day([200] * 2)
    n.add("Store", "tank", bus="a", e_nom=100, e_initial=80, standing_loss=0.1)
    network = from_pypsa(n)
    assert planned(network, n.snapshots).objective == approx(100 * (400 - 80))
    measured = replace(network, storage=network.storage.assign(initial_mwh=50))
    assert planned(measured, n.snapshots).objective == approx(100 * (400 - 45))
    n.stores["e_initial"] = 101.0
    with pytest.raises(InputError, match="e_initial of Store tank is not a level"):
        cost_of(n)


def test_an_edit_of_the_tables_replaces_a_series():
    n = day([80] * 2)
    ramp = pd.Series([0.1, 0.2], n.snapshots)
    n.add("Generator", "slow", bus="a", p_nom=100, p_init=0, ramp_limit_up=ramp)
    network = from_pypsa(n)
    quicker = replace(network, units=network.units.assign(ramp_up_mw=40))
    assert planned(network, n.snapshots).dispatch_mw.slow.tolist() == approx([10, 30])
    assert planned(quicker, n.snapshots).dispatch_mw.slow.tolist() == approx([40, 80])


@pytest.mark.filterwarnings("ignore:Each period is planned alone")
def test_an_earlier_solve_counts_only_for_a_given_commitment():
    n = day([80, 80, 10, 80])
    n.add("Generator", "unit", **UNIT, stand_by_cost=20)
    n.add("StorageUnit", "battery", bus="a", p_nom=10, state_of_charge_initial=10)
    unsolved = cost_of(n)
    assert n.optimize(n.snapshots[:3], **OPTIONS) == ("ok", "optimal")
    n.generators_t.status.loc[n.snapshots[3], "unit"] = 0.0
    assert cost_of(n) == approx(unsolved)
    assert cost_of(n, commitment="given") == approx(unsolved - 80 * 10 - 20 + 80 * 100)
    for network in (from_pypsa(n), from_pypsa(n, n.snapshots[2])):
        for commitment, held in ((None, 0), ("given", 10)):
            system = System(network, commitment=commitment, horizon=1)
            dispatch = RobustOPF(system).solve(system.context(time=n.snapshots[2]))
            expected = {"peak": 10 - held, "unit": 0, "battery": held}
            assert dispatch.generators.dispatch_mw.to_dict() == approx(expected, abs=1e-4)
