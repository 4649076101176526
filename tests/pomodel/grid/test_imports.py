"""Networks from pandapower and PyPSA, against those tools' own DC OPF."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from pomodel import DataWarning, InputError, RobustOPF, System, from_pandapower, from_pypsa

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def solve(network):
    return RobustOPF(System(network), regularization=0).solve()


@pytest.fixture
def pp():
    return pytest.importorskip("pandapower")


@pytest.fixture
def net(pp):
    """A congested mesh on two voltage levels, with one of almost every element."""
    net = pp.create_empty_network(sn_mva=10)
    for index, kv in {3: 220, 5: 220, 10: 110, 11: 110, 12: 110, 13: 110, 14: 110, 20: 20}.items():
        pp.create_bus(net, kv, index=index)
    pp.create_bus(net, 110, index=30, in_service=False)
    ends = [(3, 5), (10, 11), (11, 12), (10, 13), (11, 13), (10, 12), (12, 30), (14, 11)]
    for k, (a, b) in enumerate(ends):
        ratings = {"max_i_ka": 0.12 if k == 1 else 0.9, "max_loading_percent": 80}
        pp.create_line_from_parameters(
            net, a, b, 20 + 3 * k, 0.05, 0.4, 9, parallel=1 + (k == 3), index=2 * k, **ratings
        )
    net.line.loc[10, "in_service"] = False
    pp.create_switch(net, 11, 8, "l", closed=False)
    pp.create_switch(net, 12, 13, "b")
    pp.create_switch(net, 12, 14, "b", z_ohm=4)
    pp.create_switch(net, 10, 14, "b", closed=False)
    tap = {"tap_neutral": 0, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    for hv, lv, side, shift in ((3, 10, "hv", 0), (5, 11, "lv", 2)):
        pp.create_transformer_from_parameters(
            net, hv, lv, 200, 225, 110, 0.3, 12, 50, 0.1, shift, side, tap_pos=3, **tap
        )
    net.trafo["max_loading_percent"] = 100.0
    pp.create_transformer3w_from_parameters(
        net, 5, 12, 20, 220, 110, 20, 90, 60, 40, 10, 11, 12, 0.3, 0.3, 0.3, 30, 0.1
    )
    pp.create_ext_grid(net, 3, min_p_mw=-50, max_p_mw=400)
    pp.create_gen(net, 11, 0, min_p_mw=0, max_p_mw=99, in_service=False)
    pp.create_gen(net, 11, 0, min_p_mw=5, max_p_mw=150, controllable=True)
    pp.create_gen(net, 12, 7, min_p_mw=0, max_p_mw=50, controllable=False)
    pp.create_sgen(net, 13, 0, min_p_mw=0, max_p_mw=60, controllable=True)
    pp.create_sgen(net, 20, 10, scaling=0.5, controllable=False)
    for bus, mw, scaling in ((11, 150, 0.9), (13, 60, 1.2), (20, 25, 1), (30, 9, 1), (14, 8, 1)):
        pp.create_load(net, bus, mw, scaling=scaling, controllable=False)
    pp.create_load(net, 10, 500, in_service=False, controllable=False)
    pp.create_load(net, 10, 0, min_p_mw=0, max_p_mw=12, controllable=True)
    pp.create_storage(net, 12, 3, 10, controllable=False)
    pp.create_shunt(net, 10, 1, p_mw=2)
    pp.create_ward(net, 11, 1, 0, 2, 0)
    pp.create_xward(net, 12, 2, 0, 1, 0, 1, 5, 1.0)
    pp.create_impedance(net, 10, 12, 0.01, 0.3, 100)
    pp.create_poly_cost(net, 6, "load", -70)
    return net


def assert_agrees_with_rundcopp(pp, net):
    ours = solve(from_pandapower(net))
    pp.rundcopp(net)
    assert ours.objective == approx(net.res_cost, rel=1e-6)
    for name, mw in ours.generators.dispatch_mw.items():
        kind, index = name.split()
        sign = -1 if kind in ("load", "storage") else 1
        assert sign * mw == approx(net[f"res_{kind}"].p_mw[int(index)], abs=2e-3), name
    columns = {"line": "p_from_mw", "impedance": "p_from_mw", "trafo": "p_hv_mw"}
    for kind, column in columns.items():
        for index, mw in net[f"res_{kind}"][column].fillna(0).items():
            assert ours.lines.flow_mw.get(f"{kind} {index}", 0) == approx(mw, abs=2e-3)
    for index, row in net.res_trafo3w.iterrows():
        flows = [ours.lines.flow_mw[f"trafo3w {index} {side}"] for side in ("hv", "mv", "lv")]
        assert flows == approx([row.p_hv_mw, -row.p_mv_mw, -row.p_lv_mw], abs=2e-3)
    return ours


def test_pandapower_with_polynomial_costs(pp, net):
    pp.create_poly_cost(net, 0, "ext_grid", 10, cp0_eur=40, cp2_eur_per_mw2=0.01)
    pp.create_poly_cost(net, 1, "gen", 45, cp2_eur_per_mw2=0.05)
    pp.create_poly_cost(net, 0, "sgen", 30, cp2_eur_per_mw2=0.1)
    ours = assert_agrees_with_rundcopp(pp, net)
    assert ours.lines.flow_mw["line 2"] == approx(0.8 * 0.12 * 110 * np.sqrt(3))
    assert list(ours.buses.index) == ["3", "5", "10", "11", "12", "14", "20", "trafo3w 0"]
    assert not ours.system.network.generators.reserve_eligible["load 6"]


def test_pandapower_with_piecewise_costs(pp, net):
    pp.create_pwl_cost(net, 0, "ext_grid", [[-50, 60, 10], [60, 400, 14]])
    pp.create_pwl_cost(net, 1, "gen", [[5, 20, 35], [20, 150, 45]])
    pp.create_poly_cost(net, 0, "sgen", 30)
    assert_agrees_with_rundcopp(pp, net)


@pytest.mark.parametrize("name", ["case5", "case9", "case30", "case39", "case118", "case300"])
def test_pandapowers_own_networks(pp, name):
    from pandapower import networks

    assert_agrees_with_rundcopp(pp, getattr(networks, name)())


def test_pandapower_net_is_left_unchanged(pp, net):
    before = pp.to_json(net)
    from_pandapower(net)
    assert pp.to_json(net) == before


def test_the_cost_of_a_unit_out_of_service_goes_to_no_other(pp, net):
    pp.create_poly_cost(net, 0, "gen", 999)
    prices = from_pandapower(net).generators.energy_price
    assert prices[prices != 0].to_dict() == {"load 6": 70}


def test_pandapower_warns_of_what_it_assumes(pp, net):
    pp.create_load(net, pp.create_bus(net, 110), 5, index=77)
    net.poly_cost = net.poly_cost.iloc[:0]
    with pytest.warns(DataWarning, match="Load 77"), pytest.warns(DataWarning, match="no costs"):
        assert set(from_pandapower(net).generators.energy_price) == {1}


def test_pandapower_refusals_name_the_element(pp, net):
    pp.create_dcline(net, 3, 5, 10, 1, 0, 1, 1, index=4)
    with pytest.raises(InputError, match="cannot be modelled: dcline 4"):
        from_pandapower(net)
    net.dcline["in_service"] = False
    assert len(from_pandapower(net).generators) == 5
    pp.create_pwl_cost(net, 1, "gen", [[0, 20, 35], [30, 150, 45]])
    with pytest.raises(InputError, match="gen 1 .* without gaps"):
        from_pandapower(net)
    net.ext_grid["in_service"] = False
    with pytest.raises(InputError, match="no slack"):
        from_pandapower(net)
    with pytest.raises(InputError, match="not str"):
        from_pandapower("net.json")


@pytest.fixture
def n():
    n = pytest.importorskip("pypsa").Network()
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
    assert n.optimize([snapshot], log_to_console=False) == ("ok", "optimal")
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


def test_pypsa_warns_of_what_optimize_leaves_out(n):
    n.transformers.loc["1", "phase_shift"] = 5
    n.add("ShuntImpedance", "leak", bus="d", g=1e-3)
    with pytest.warns(DataWarning, match="phase_shift .* 1"), pytest.warns(match="leak"):
        assert_agrees_with_optimize(n, n.snapshots[0])


def test_pypsa_network_is_left_unchanged(n):
    lines, transformers = n.lines.copy(), n.transformers.copy()
    assert from_pypsa(n, "2030-01-01 01:00").buses.demand_mw["b"] == 180
    assert n.lines.equals(lines) and n.transformers.equals(transformers)


def test_pypsa_refusals_name_the_element(n):
    with pytest.raises(InputError, match="2 snapshots"):
        from_pypsa(n)
    with pytest.raises(InputError, match="Unknown snapshot"):
        from_pypsa(n, "2031-01-01")
    n.add("Link", "cable", bus0="a", bus1="e", p_nom=10)
    n.add("StorageUnit", "lake", bus="a", p_nom=10)
    n.add("Store", "tank", bus="a")
    n.add("GlobalConstraint", "co2", constant=0)
    n.generators.loc["gas", "committable"] = True
    n.generators.loc["wind", "p_nom_extendable"] = True
    n.generators.loc["coal", "ramp_limit_up"] = 0.1
    n.lines.loc["ac", "s_nom_extendable"] = True
    with pytest.raises(InputError) as refusal:
        from_pypsa(n, n.snapshots[0])
    for name in ("cable", "lake", "tank", "co2", "gas", "wind", "coal", "lines ac"):
        assert name in str(refusal.value)


@pytest.mark.parametrize("reader", [from_pandapower, from_pypsa])
def test_a_missing_package_names_its_extra(reader, monkeypatch):
    name = reader.__name__.removeprefix("from_")
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(InputError, match=rf"pomodel\[{name}\]"):
        reader(None)


def test_neither_package_is_imported_with_pomodel():
    code = "import sys, pomodel; sys.exit('pypsa' in sys.modules or 'pandapower' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
