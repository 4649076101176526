"""Networks from PyPSA, against its own optimisation. `make test` runs these on the newest."""

from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

from cases import load_study
from pomodel import DataWarning, InputError, Prices, RobustOPF, System, from_pypsa, read_network
from tests.pomodel.io.pypsa_net.support import OPTIONS, QUIET, assert_agrees, needs, solve

pytestmark = [pytest.mark.slow, QUIET]


@pytest.fixture
def n(pypsa):
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    n.add("Bus", ["a", "b", "c"], v_nom=380)
    n.add("Bus", ["d", "e"], v_nom=110)
    n.add("Line", "ab", bus0="a", bus1="b", x=30, r=1, s_nom=100, s_max_pu=[0.9, 0.7])
    n.add(
        "Line", "bc", bus0="b", bus1="c", type="Al/St 240/40 4-bundle 380.0", length=90, s_nom=900
    )
    n.add("Line", "ac", bus0="a", bus1="c", x=50, r=1, s_nom=500)
    n.add("Line", "off", bus0="a", bus1="c", x=5, r=1, s_nom=500, active=False)
    n.add("Line", "1", bus0="d", bus1="e", x=8, r=1, s_nom=200)
    n.add("Transformer", "1", bus0="b", bus1="d", x=0.1, r=0.01, b=0.02, s_nom=300, tap_ratio=1.05)
    n.add("Transformer", "ce", bus0="c", bus1="e", type="160 MVA 380/110 kV", tap_position=2)
    n.add("Generator", "coal", bus="a", p_nom=400, marginal_cost=[20, 22], p_min_pu=0.1)
    n.add("Generator", "gas", bus="d", p_nom=300, marginal_cost=50)
    n.add("Generator", "wind", bus="c", p_nom=100, p_max_pu=[0.2, 0.6])
    n.add("Generator", "fixed", bus="e", p_nom=50, marginal_cost=99, p_set=11)
    n.add("Generator", "pump", bus="a", p_nom=15, sign=-1, marginal_cost=-40)
    n.add("Generator", "off", bus="b", p_nom=900, active=False)
    n.add("Load", "town", bus="b", p_set=[150, 180])
    n.add("Load", ["mill", "mine"], bus="e", p_set=45)
    n.add("Load", "shut", bus="e", p_set=45, active=False)
    return n


def assert_agrees_with_optimize(n, snapshot):
    ours = solve(from_pypsa(n, snapshot))
    # PyPSA 1.2 fails on an inactive line in a loop, and on an inactive unit beside quadratic costs.
    n.remove("Line", "off")
    n.remove("Generator", "off")
    assert n.optimize([snapshot], **OPTIONS) == ("ok", "optimal")
    assert ours.objective == approx(n.objective, rel=1e-6)
    theirs = n.generators_t.p.loc[snapshot] * n.generators.sign
    assert ours.generators.dispatch_mw.to_dict() == approx(theirs.to_dict(), abs=1e-3)
    lines = n.lines_t.p0.loc[snapshot].rename({"1": "Line 1"})
    transformers = n.transformers_t.p0.loc[snapshot].rename({"1": "Transformer 1"})
    assert ours.lines.flow_mw.to_dict() == approx({**lines, **transformers}, abs=1e-3)
    prices = n.buses_t.marginal_price.loc[snapshot]
    assert ours.buses.price.to_dict() == approx(prices.to_dict(), abs=1e-3)
    return ours


@pytest.mark.parametrize(("hour", "quadratic", "limit"), [(0, 0, 90), (1, 0.03, 70)])
def test_pypsa(n, hour, quadratic, limit):
    n.generators.loc[["coal", "gas"], "marginal_cost_quadratic"] = quadratic
    assert assert_agrees_with_optimize(n, n.snapshots[hour]).lines.flow_mw["ab"] == approx(limit)


def test_pypsa_network_is_left_unchanged(n):
    lines, transformers = n.lines.copy(), n.transformers.copy()
    assert from_pypsa(n, "2030-01-01 01:00").buses.demand_mw["b"] == 180
    assert n.lines.equals(lines) and n.transformers.equals(transformers)


def test_links_join_islands_and_a_dc_grid(triangle):
    n = triangle
    n.add("Bus", ["d1", "d2", "d3"], carrier="DC", v_nom=320)
    n.add("Bus", "isle")
    ends = {"bus0": ["d1", "d2", "d1"], "bus1": ["d2", "d3", "d3"]}
    n.add("Line", ["d12", "d23", "d13"], **ends, r=[1, 2, 4], s_nom=[50, 50, 6], carrier="AC")
    n.add("Link", "rectifier", bus0="west", bus1="d1", p_nom=40, efficiency=0.97, marginal_cost=1)
    n.add("Link", "inverter", bus0="east", bus1="d3", p_nom=40, p_min_pu=-0.9)
    n.add("Link", "cable", bus0="west", bus1="isle", p_nom=30, marginal_cost_quadratic=0.1)
    n.add("Link", "fixed", bus0="north", bus1="east", p_nom=30, p_set=4, efficiency=0.9)
    n.add("Load", "village", bus="isle", p_set=8)
    assert assert_agrees(n).lines.flow_mw["d13"] == approx(6)


def test_piecewise_costs(triangle):
    needs(1, 3)
    n, curve = triangle, {0.0: 0.0, 0.25: 20.0, 0.5: 35.0, 1.0: 70.0}
    n.add("Generator", "steps", bus="east", p_nom=60, marginal_cost=curve)
    bids = {0.0: 0.0, 0.5: -90.0, 1.0: -10.0}
    n.add("Generator", "pump", bus="east", p_nom=10, sign=-1, marginal_cost=bids)
    dispatch = assert_agrees(n).generators.dispatch_mw
    assert [dispatch["steps"], dispatch["pump"]] == approx([30, -5])
    n.add("Link", "cable", bus0="west", bus1="east", p_nom=5, marginal_cost=curve)
    with pytest.raises(InputError, match="piecewise marginal_cost of Link cable"):
        from_pypsa(n)


def test_lines_without_a_rating_or_a_circuit(triangle):
    n = triangle
    n.add("Bus", ["stub", "tied"], v_nom=220)
    n.add("Line", "stub", bus0="east", bus1="stub", x=1, s_nom=0)
    n.add("Line", "tie", bus0="west", bus1="north", x=9, s_nom=0)
    with pytest.warns(DataWarning, match="stub, tie has a rating of 0"):
        cost = assert_agrees(n).objective
    kind = "Al/St 240/40 2-bundle 220.0"
    n.add("Line", "planned", bus0="west", bus1="east", type=kind, length=50, num_parallel=0)
    with pytest.warns(DataWarning):
        assert solve(from_pypsa(n)).objective == approx(cost)


def test_storage_at_its_set_point_and_ramps_in_one_period(triangle):
    n = triangle
    store = {"bus": "east", "p_nom": 20, "state_of_charge_initial": 10, "marginal_cost": 3}
    n.add("StorageUnit", ["lake", "gas"], **store, p_set=[7, -4])
    n.add("Store", "tank", bus="north", e_nom=50, e_initial=20, p_set=5, marginal_cost=2)
    n.generators["ramp_limit_up"] = 0.1
    with pytest.warns(match="its set point.*the ramp limits of hydro.*horizon"):
        ours = assert_agrees(n)
    assert ours.generators.dispatch_mw["StorageUnit gas"] == approx(-4)


def test_a_planning_model_is_held_as_it_was_solved(triangle, tmp_path):
    """It has the kinds of parts of PyPSA's examples, such as `storage_hvdc` and `model_energy`."""
    n = triangle
    n.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    n.add("Carrier", "fossil", co2_emissions=0.2)
    n.add("GlobalConstraint", "co2", sense="<=", constant=1e4)
    n.generators.loc["gas", "carrier"] = "fossil"
    n.add("Bus", "hydrogen", carrier="H2")
    n.add("Load", "peak", bus="east", p_set=[-120, 90])
    grow = {"p_nom_extendable": True, "capital_cost": 1}
    n.add("Generator", "wind", bus="north", p_max_pu=[0.9, 0.1], p_nom_max=30, **grow)
    n.add("StorageUnit", "battery", bus="east", p_nom_max=10, marginal_cost=1, **grow)
    n.add("Link", "electrolysis", bus0="west", bus1="hydrogen", efficiency=0.9, **grow)
    n.add("Link", "turbine", bus0="hydrogen", bus1="east", efficiency=0.8, p_nom_max=9, **grow)
    n.add("Store", "cavern", bus="hydrogen", e_nom_extendable=True, e_cyclic=True, capital_cost=1)
    ends = {"bus0": "west", "bus1": "east", "s_nom_extendable": True, "capital_cost": 1}
    n.add("Line", "new", **ends, x=90, s_nom_max=8)
    n.add("Transformer", "wider", **ends, x=0.01, s_nom=2, s_nom_max=4)
    with pytest.raises(InputError, match=r"s_nom_extendable of Line new.* run n\.optimize"):
        from_pypsa(n, n.snapshots[1])

    assert n.optimize(**OPTIONS) == ("ok", "optimal")
    n.export_to_netcdf(tmp_path / "solved.nc")
    with pytest.warns(DataWarning) as caught:
        network = read_network(tmp_path / "solved.nc", snapshot=n.snapshots[1])
        ours = RobustOPF(System(network, commitment="given"), regularization=0).solve()
    for note in ("solved size", "solved dispatch"):
        assert any(note in str(each.message) for each in caught)
    outputs = pd.concat([n.generators_t.p, n.storage_units_t.p, n.stores_t.p], axis=1).iloc[1]
    assert outputs["battery"] > 0 and n.links_t.p0.turbine.iloc[1] > 0
    assert ours.generators.dispatch_mw.to_dict() == approx(outputs.to_dict(), abs=1e-4)
    assert ours.objective == approx(outputs[["hydro", "gas", "battery"]] @ [15, 40, 1], rel=1e-6)


def test_outages_cost_what_they_do_in_pypsa(triangle):
    n = triangle
    n.add("Line", "second", bus0="west", bus1="east", x=20, s_nom=70)
    n.add("Link", "cable", bus0="west", bus1="east", p_nom=10, efficiency=0.95)
    network, outages = from_pypsa(n), ["up", "direct", "second"]
    system = System(network, prices=Prices(shortfall=1e6), contingencies=outages)
    cost = RobustOPF(system, regularization=0).solve().objective
    status = n.optimize.optimize_security_constrained(branch_outages=outages, **OPTIONS)
    assert status == ("ok", "optimal") and cost == approx(n.objective, rel=1e-6)
    assert cost > 1.1 * solve(network).objective


def test_a_scenario_is_chosen(triangle, tmp_path):
    triangle.set_scenarios(["mild", "cold"])
    triangle.loads.loc[("cold", "city"), "p_set"] = 170
    with pytest.raises(InputError, match="scenarios mild, cold"):
        from_pypsa(triangle)
    assert from_pypsa(triangle, scenario="cold").buses.demand_mw["east"] == 170
    triangle.export_to_netcdf(tmp_path / "grid.nc")
    with pytest.raises(InputError, match="differ in p_set of Load. Choose one with scenario"):
        read_network(tmp_path / "grid.nc")
    assert read_network(tmp_path / "grid.nc", scenario="mild").buses.demand_mw["east"] == 140
    triangle.loads.loc[("mild", "city"), "p_set"] = 170
    assert from_pypsa(triangle).buses.demand_mw["east"] == 170


def test_an_investment_period_has_what_is_built_by_then(triangle):
    triangle.investment_periods = [2030, 2040]
    triangle.add("Generator", "later", bus="east", p_nom=10, build_year=2035, lifetime=30)
    found = ["later" in from_pypsa(triangle, s).generators.index for s in triangle.snapshots]
    assert found == [False, True]
    with pytest.raises(InputError, match="Generator later is there in only some.* --snapshot"):
        solve(from_pypsa(triangle))
    triangle.generators.loc["later", "build_year"] = 2025
    assert solve(from_pypsa(triangle)).generators.dispatch_mw["later"] == approx(10)


def test_refusals_name_the_element(n):
    with pytest.raises(InputError, match="2 snapshots.* pmax of generator wind.* --snapshot"):
        solve(from_pypsa(n))
    with pytest.raises(InputError, match="Unknown snapshot"):
        from_pypsa(n, "2031-01-01")
    n.add("Link", "cable", bus0="a", bus1="e", p_nom=10)
    n.add("Link", "chp", bus0="a", bus1="e", bus2="d", efficiency2=0.4, p_nom=10)
    n.add("Link", "ship", bus0="a", bus1="e", delay=1, p_nom=10)
    n.add("Process", "smelter", bus0="a", bus1="e")
    n.links.loc["cable", "committable"] = True
    n.generators.loc["coal", ["committable", "p_nom_mod"]] = True, 100
    with pytest.raises(InputError) as refusal:
        from_pypsa(n, n.snapshots[0])
    parts = ["bus2 of Link chp (", "delay of Link ship", "Process smelter"]
    for part in [*parts, "committable of Link cable (", "committable Generator coal"]:
        assert part in str(refusal.value)


def test_init_and_run_on_a_file(triangle, cli):
    triangle.add("Generator", "wind", bus="north", p_nom=50, p_max_pu=0.1)
    triangle.add("Link", "cable", bus0="west", bus1="east", p_nom=10, efficiency=0.95)
    triangle.export_to_netcdf("grid.nc")
    assert cli("init", "grid.nc", "--out", "mine").status == 0
    assert cli("run", "mine/study.toml", "--method", "full", "--out", "results").status == 0
    study = Path("mine/study.toml")
    old = 'bus = "east"\ncapacity_mw = 11'
    study.write_text(study.read_text().replace(old, 'replaces = "wind"'))
    assert load_study(study).system.resources[0].capacity_mw == 50


def test_a_study_of_a_csv_folder(triangle, cli):
    triangle.export_to_csv_folder("grid")
    assert "is a network, not a study" in cli("run", "grid").err
    assert cli("init", "grid", "--out", "grid").status == 0
    before = load_study("grid/study.toml").inputs["network"]
    Path("grid/loads.csv").write_text("name,bus,p_set\ncity,east,141\n")
    assert load_study("grid/study.toml").inputs["network"] != before


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("loads.csv", "name;bus;p_set\ncity;east;1,5", "must have commas"),
        ("loads.csv", "name,bus,P_set\ncity,east,140", "Write 'p_set'"),
        ("loads.csv", "bus,name,p_set\neast,city,140", "'name' must come first"),
        ("loads.csv", "name,bus,p_set\ncity,east,140 MW", "line 2: p_set must be a number"),
        ("loads.csv", "name,bus,active\ncity,east,no", "must be True or False"),
        ("loads.csv", "name,bus,p_set\ncity,east", "line 2 has 2 cells"),
        ("loads.csv", "name,bus,p_set\ncity,East,140", "Load city: unknown bus 'East'"),
        ("loads-p_set.csv", ",city\n0,1\n1,2", "each snapshot: 1, not 2"),
        ("loads-p_set.csv", ",CITY\n0,1", "unknown Load 'CITY'"),
        ("converters.csv", "name,bus0,bus1\nc,west,east", "converters.csv, which"),
    ],
)
def test_a_csv_file_that_pypsa_would_misread(triangle, tmp_path, file, text, message):
    triangle.export_to_csv_folder(tmp_path)
    (tmp_path / file).write_text(text)
    with pytest.raises(InputError, match=message):
        read_network(tmp_path)
