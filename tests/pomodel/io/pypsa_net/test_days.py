"""Storage, ramps and commitment over many snapshots, against PyPSA's own optimisation."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from pomodel import DataWarning, InputError, Resource, RobustOPF, System, from_pypsa
from pomodel.io.pypsa_net.installed import release
from tests.pomodel.io.pypsa_net.support import OPTIONS, QUIET
from training import fit

pypsa = pytest.importorskip("pypsa")
pytestmark = [QUIET, pytest.mark.slow]
EXACT = {**OPTIONS, "solver_options": {"mip_rel_gap": 0}}


def random_day(seed, count=8):
    """Dear peakers and a free sink at each bus keep it feasible, and keep prices above 0."""
    rng, n = np.random.default_rng(seed), pypsa.Network()
    n.set_snapshots(pd.date_range("2025-06-01", periods=count, freq=["h", "30min", "3h"][seed % 3]))
    if seed % 2:
        n.snapshot_weightings[["objective", "stores"]] = rng.choice([0.5, 1, 2], (count, 2))

    def series(low, high):
        return pd.Series(rng.uniform(low, high, count), n.snapshots)

    def maybe(value, otherwise=np.nan):
        return value if rng.random() < 0.6 else otherwise

    for k in range(4):
        n.add("Bus", f"b{k}", v_nom=220)
        n.add("Load", f"d{k}", bus=f"b{k}", p_set=series(10, 110))
        n.add("Generator", f"peak {k}", bus=f"b{k}", p_nom=400, marginal_cost=series(90, 120))
        n.add(
            "Generator",
            f"sink {k}",
            bus=f"b{k}",
            p_nom=400,
            p_min_pu=-1,
            p_max_pu=0,
            marginal_cost=1,
        )
        up, down = (int(rng.integers(1, 4)), 0) if rng.random() < 0.5 else (0, int(rng.integers(3)))
        n.add(
            "Generator",
            f"unit {k}",
            bus=f"b{k}",
            p_nom=rng.uniform(60, 140),
            p_min_pu=rng.uniform(0.2, 0.5),
            p_max_pu=maybe(series(0.8, 1), 1),
            marginal_cost=rng.uniform(15, 50),
            committable=True,
            start_up_cost=rng.uniform(0, 900),
            shut_down_cost=maybe(rng.uniform(0, 200), 0),
            stand_by_cost=maybe(series(100, 900), 300),
            min_up_time=int(rng.integers(5)),
            min_down_time=int(rng.integers(5)),
            up_time_before=up,
            down_time_before=down,
            ramp_limit_up=maybe(rng.uniform(0.3, 0.6)),
            ramp_limit_down=maybe(rng.uniform(0.3, 0.6)),
            ramp_limit_start_up=maybe(rng.uniform(0.5, 0.8)),
            ramp_limit_shut_down=maybe(rng.uniform(0.5, 0.8)),
        )
    for k, (a, b) in enumerate([(0, 1), (1, 2), (2, 3), (3, 0)]):
        n.add("Line", f"l{k}", bus0=f"b{a}", bus1=f"b{b}", x=rng.uniform(5, 20), r=1, s_nom=35)
    slow = {"ramp_limit_up": maybe(series(0.05, 0.3), 0.1), "ramp_limit_down": maybe(0.15)}
    n.add(
        "Generator",
        "slow",
        bus="b1",
        p_nom=120,
        marginal_cost=series(5, 40),
        **slow,
        p_init=maybe(50),
    )
    link = {"p_min_pu": -1, "ramp_limit_up": 0.2, "ramp_limit_down": 0.3, "p_init": maybe(5)}
    n.add("Link", "cable", bus0="b0", bus1="b2", p_nom=40, **link)
    for name in ("battery", "slow"):  # One shares a generator's name.
        n.add(
            "StorageUnit",
            name,
            bus=f"b{rng.integers(4)}",
            p_nom=30,
            p_min_pu=maybe(series(-1, -0.3), -1),
            max_hours=rng.uniform(1, 4),
            efficiency_store=rng.uniform(0.8, 1),
            efficiency_dispatch=maybe(series(0.8, 1), 0.9),
            standing_loss=maybe(0.03, 0),
            inflow=maybe(series(0, 15), 0),
            marginal_cost=maybe(series(0, 5), 0),
            marginal_cost_storage=maybe(0.2, 0),
            spill_cost=maybe(0.001, 0),
            cyclic_state_of_charge=rng.random() < 0.5,
            state_of_charge_initial=rng.uniform(0, 30),
            state_of_charge_set=pd.Series({n.snapshots[4]: maybe(20)}).reindex(n.snapshots),
        )
    store = {"e_cyclic": rng.random() < 0.5, "standing_loss": maybe(0.02, 0), "e_initial": 25}
    n.add("Store", "tank", bus="b3", e_nom=60, e_min_pu=series(0, 0.3), marginal_cost=2, **store)
    return n


def solved(cli, n, *more):
    n.export_to_netcdf("day.nc")
    return cli("solve", "day.nc", "--snapshots", "all", "--json", "--mip-gap", 0, *more).json


@pytest.mark.parametrize("seed", range(4))
def test_a_random_day_costs_what_it_does_in_pypsa(cli, seed):
    n = random_day(seed)
    ours = solved(cli, n)
    assert n.optimize(**EXACT) == ("ok", "optimal")
    assert ours["objective"] == approx(n.objective, rel=1e-7)
    assert (ours["mip_gap"], ours["timed_out"]) == (approx(0, abs=1e-7), False)
    if seed < 3:  # The results of that solve change nothing.
        assert solved(cli, n)["objective"] == approx(n.objective, rel=1e-7)


def test_a_linear_day_has_pypsas_prices_and_energies(cli):
    n = random_day(1)
    n.generators["committable"] = False
    n.generators["p_min_pu"] = n.generators.p_min_pu.clip(upper=0)
    if release() < (1, 4):  # Then a unit that was off could not start, if none was committable.
        n.generators["up_time_before"] = 1
    ours = solved(cli, n)["snapshots"]
    n.optimize(**OPTIONS)
    prices = pd.DataFrame([each["price"] for each in ours]).to_numpy()
    assert prices == approx(n.buses_t.marginal_price.to_numpy(), abs=1e-5)
    energy = [each["energy_mwh"]["battery"] for each in ours]
    assert energy == approx(n.storage_units_t.state_of_charge.battery.tolist(), abs=1e-5)


def test_where_pypsa_burns_a_surplus_in_a_battery_we_do_not(cli):
    n = pypsa.Network()
    n.set_snapshots(range(3))
    n.add("Bus", "a")
    n.add("Load", "town", bus="a", p_set=10)
    n.add("Generator", "subsidised", bus="a", p_nom=100, marginal_cost=-20)
    losses = {"efficiency_store": 0.8, "efficiency_dispatch": 0.8}
    n.add("StorageUnit", "battery", bus="a", p_nom=10, max_hours=0.8, **losses)
    ours = solved(cli, n)
    n.optimize(**OPTIONS)
    # It charges 10 MW, gives 6.4 MW back, and charges again.
    assert ours["objective"] == approx(-20 * (30 + 10 - 6.4 + 10))
    assert n.objective < ours["objective"] - 1


def test_a_period_at_a_time_warns_of_the_horizon_and_commits_as_pypsa_does():
    n = random_day(0)
    with pytest.warns(DataWarning, match="storage battery.*ramp limits of unit.*--horizon 24"):
        RobustOPF(System(from_pypsa(n)))
    with warnings.catch_warnings(action="error"):
        RobustOPF(System(from_pypsa(n), horizon=8))


def test_a_solved_status_is_kept_only_if_the_commitment_is_given():
    n = random_day(0)
    n.optimize(**EXACT)
    best = n.objective
    n.generators_t.status["unit 0"] = 1 - n.generators_t.status["unit 0"].iloc[0]
    n.generators.loc["unit 0", ["min_up_time", "min_down_time"]] = 0
    costs = {}
    for commitment in (None, "given"):
        system = System(from_pypsa(n), horizon=8, commitment=commitment, mip_gap=0)
        contexts = [system.context(time=time) for time in n.snapshots]
        costs[commitment] = RobustOPF(system, regularization=0).solve_horizon(contexts).objective
    assert costs[None] <= best + 1e-4 < costs["given"]


def test_a_plan_goes_back_with_its_commitment_and_its_energy():
    n, rng = random_day(0), np.random.default_rng(0)
    system = System(from_pypsa(n), [Resource("wind", "b2", 60)], horizon=8)
    day = pd.DataFrame({"time": n.snapshots, "wind_forecast": rng.uniform(10, 50, 8)})
    past = pd.DataFrame({"demand": 240.0, "wind_forecast": rng.uniform(10, 50, 100)})
    past["wind_actual"] = past.wind_forecast + rng.uniform(-9, 9, 100)
    pinned = System(from_pypsa(n, n.snapshots[0]), system.resources, horizon=1)
    policy = fit("percentile", pinned, past).policy
    schedule = policy.dispatch(system, day)
    back = schedule.to_pypsa(n)
    assert back.generators_t.status["unit 1"].tolist() == schedule.on["unit 1"].tolist()
    assert back.stores_t.e.tank.tolist() == approx(schedule.energy_mwh.tank.tolist())
    stored = back.storage_units_t.state_of_charge.slow
    assert stored.tolist() == approx(schedule.energy_mwh["StorageUnit slow"].tolist())
    back.lpf()
    assert back.lines_t.p0.to_numpy() == approx(schedule.flow_mw.to_numpy(), abs=1e-5)


def test_what_only_a_horizon_cannot_model_is_refused_only_there():
    n = random_day(0)
    n.storage_units.loc["battery", "marginal_cost_quadratic"] = 0.1
    system = System(from_pypsa(n), horizon=1)
    with pytest.raises(InputError, match="StorageUnit battery has a marginal_cost_quadratic"):
        replace(system, horizon=8)
