"""Networks from pandapower, against its own DC OPF."""

import json
import sys
import warnings

import numpy as np
import pytest
from pytest import approx

from cases import load_study
from pomodel import (
    DataWarning,
    InputError,
    Resource,
    RobustOPF,
    System,
    from_pandapower,
    read_network,
)

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning"),
]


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
    pp.rundcopp(net, switch_rx_ratio=2)
    assert ours.objective == approx(net.res_cost, rel=1e-6)
    for name, mw in ours.generators.dispatch_mw.items():
        kind, index = name.split()
        sign = -1 if kind in ("load", "storage") else 1
        assert sign * mw == approx(net[f"res_{kind}"].p_mw[int(index)], abs=2e-3), name
    columns = {"line": "p_from_mw", "impedance": "p_from_mw", "trafo": "p_hv_mw"}
    for kind, column in columns.items():
        for index, mw in net[f"res_{kind}"][column].fillna(0).items():
            assert ours.lines.flow_mw.get(f"{kind} {index}", 0) == approx(mw, abs=2e-3)
    for index, mw in net.res_dcline.p_from_mw.items():
        assert ours.links.flow_mw[f"dcline {index}"] == approx(mw, abs=2e-3)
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
        assert set(from_pandapower(net).generators.energy_price.drop("sgen 1")) == {1}


def test_pandapower_refusals_name_the_element(pp, net):
    pp.create_tcsc(net, 3, 5, 1, -10, 5, 140, index=4)
    with pytest.raises(InputError, match="cannot be modelled: tcsc 4"):
        from_pandapower(net)
    net.tcsc["in_service"] = False
    assert len(from_pandapower(net).generators) == 6
    pp.create_pwl_cost(net, 1, "gen", [[0, 20, 35], [30, 150, 45]])
    with pytest.raises(InputError, match="gen 1 .* without gaps"):
        from_pandapower(net)
    net.ext_grid["in_service"] = False
    with pytest.raises(InputError, match="no slack"):
        from_pandapower(net)
    with pytest.raises(InputError, match="not str"):
        from_pandapower("net.json")


@pytest.fixture
def pair(pp):
    """Cheap power at bus 0, and a weak line to the load and the dear power at bus 1."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110)
    pp.create_line_from_parameters(net, 0, 1, 1, 0, 0.4, 0, 0.2, max_loading_percent=100)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=300)
    pp.create_gen(net, 1, 0, min_p_mw=0, max_p_mw=300, controllable=True)
    pp.create_load(net, 1, 120, controllable=False)
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    pp.create_poly_cost(net, 0, "gen", 50)
    return net


@pytest.mark.parametrize(
    ("ends", "set_point", "sn_mva", "note"),
    [((0, 1), 5, 1, None), ((1, 0), -5, 1, "gains"), ((0, 1), 5, 10, "10 times its loss_mw")],
)
def test_dc_lines(pp, pair, ends, set_point, sn_mva, note):
    pair.sn_mva = sn_mva
    pp.create_dcline(pair, *ends, set_point, 4, 0.5, 1, 1, max_p_mw=30, index=7)
    pp.create_poly_cost(pair, 7, "dcline", 2, cp0_eur=3, cp2_eur_per_mw2=-0.01)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        assert abs(assert_agrees_with_rundcopp(pp, pair).links.flow_mw["dcline 7"]) > 29
    notes = [str(each.message) for each in caught if each.category is DataWarning]
    assert [note in text for text in notes] == ([True] if note else [])


def test_a_dc_line_between_islands_with_a_piecewise_cost(pp, pair):
    pair.line["in_service"] = False
    pair.gen["slack"] = True
    pp.create_dcline(pair, 0, 1, 5, 2, 0, 1, 1, max_p_mw=60)
    pp.create_pwl_cost(pair, 0, "dcline", [[-60, 60, 3]])
    assert_agrees_with_rundcopp(pp, pair)
    pair.pwl_cost.at[0, "points"] = [[0, 30, 3], [30, 60, 4]]
    with pytest.raises(InputError, match="dcline 0 has several prices"):
        from_pandapower(pair)
    pair.gen["slack"] = False
    with pytest.raises(InputError, match="One bus of dcline 0 .* slack=True"):
        from_pandapower(pair)


@pytest.mark.parametrize("kind", ["asymmetric_load", "asymmetric_sgen"])
def test_an_asymmetric_element_is_refused(pp, pair, kind):
    getattr(pp, f"create_{kind}")(pair, 1, p_a_mw=9)
    with pytest.raises(InputError, match=f"{kind} 0.*replace them with loads"):
        from_pandapower(pair)
    pair[kind]["in_service"] = False
    assert from_pandapower(pair).buses.demand_mw.sum() == 120


def test_a_convex_cost_of_a_load_is_read(pp, pair):
    pp.create_load(pair, 0, 0, min_p_mw=0, max_p_mw=40, controllable=True)
    before = solve(from_pandapower(pair)).objective
    pp.create_poly_cost(pair, 1, "load", -60, cp2_eur_per_mw2=1)
    with pytest.warns(DataWarning, match="cp2_eur_per_mw2 of load 1 is read as written"):
        after = solve(from_pandapower(pair)).objective
    assert after - before == approx(10 * 25 - 60 * 25 + 25**2)
    pair.poly_cost.loc[2, "cp2_eur_per_mw2"] = -1
    assert assert_agrees_with_rundcopp(pp, pair).objective == approx(after)


@pytest.mark.filterwarnings("error::pomodel.DataWarning")
def test_connected_slacks_have_free_angles_as_in_rundcopp(pp):
    net = pp.create_empty_network()
    for bus, price in zip(pp.create_buses(net, 2, 110), (10, 50), strict=True):
        grid = pp.create_ext_grid(net, bus, min_p_mw=0, max_p_mw=200)
        pp.create_poly_cost(net, grid, "ext_grid", price)
    pp.create_line_from_parameters(net, 0, 1, 10, 0.1, 0.4, 0, 1)
    pp.create_load(net, 1, 100)
    assert assert_agrees_with_rundcopp(pp, net).objective == approx(1000)


def test_an_outage_takes_one_of_several_parallel_lines_or_transformers(pp):
    def grid(copies, parallel):
        net = pp.create_empty_network()
        pp.create_buses(net, 3, [220, 110, 110])
        for _ in range(copies):
            both = {"parallel": parallel, "max_loading_percent": 100}
            pp.create_transformer(net, 0, 1, "100 MVA 220/110 kV", **both)
            pp.create_line_from_parameters(net, 1, 2, 10, 0.1, 0.4, 0, 0.4, **both)
        pp.create_poly_cost(net, pp.create_ext_grid(net, 0, min_p_mw=0), "ext_grid", 10)
        for bus, price in ((1, 30), (2, 50)):
            pp.create_poly_cost(net, pp.create_gen(net, bus, 0, min_p_mw=0), "gen", price)
            pp.create_load(net, bus, 200)
        return RobustOPF(System(from_pandapower(net), contingencies="all"), regularization=0)

    line_mw = 0.4 * 110 * 3**0.5
    expected = 10 * 200 + 30 * 2 * line_mw + 50 * (200 - 2 * line_mw)
    assert [grid(1, 3).solve().objective, grid(3, 1).solve().objective] == approx([expected] * 2)


def test_demand_is_net_of_a_fixed_sgen_as_it_was_before_that_became_a_generator(pp, pair):
    pp.create_sgen(pair, 0, 50, scaling=0.5, max_p_mw=40, controllable=False)
    network = from_pandapower(pair)
    sgen = network.generators.loc["sgen 0"]
    assert (sgen.pmin_mw, sgen.pmax_mw, sgen.reserve_eligible) == (20, 20, False)
    assert list(network.buses.demand_mw) == [-20, 120]
    system = System(network)
    halved = RobustOPF(system, regularization=0).solve(system.context(50))
    pair.load["scaling"] /= 2
    pair.sgen["scaling"] /= 2
    pp.rundcopp(pair)
    assert halved.objective == approx(pair.res_cost, rel=1e-6)


@pytest.mark.parametrize("controllable", [False, True])
def test_a_resource_replaces_an_sgen(pp, pair, controllable):
    pp.create_sgen(pair, 1, 30, min_p_mw=0, max_p_mw=30, controllable=controllable)
    network = from_pandapower(pair)
    with pytest.warns(DataWarning, match='replaces="sgen 0"'):
        System(network, [Resource("wind", 1, 60)])
    system = System(network, [Resource("wind", 1, 60, replaces="sgen 0")])
    assert system.network.buses.to_dict("list") == {"demand_mw": [0, 120], "shunt_mw": [0, 0]}
    cost = RobustOPF(system, regularization=0).solve(system.context(120, [30])).objective
    assert cost == approx(solve(network).objective)


def test_an_attribute_that_a_later_pandapower_adds_is_refused(pp, pair, monkeypatch):
    empty = pp.create_empty_network()
    empty.gen["must_run"], empty["heat_pump"] = [], empty.load.drop(columns="in_service")
    monkeypatch.setattr(pp, "create_empty_network", lambda: empty)
    pair.gen["must_run"], pair.gen["owner"], pair.gen["age"] = False, "town", 12
    with pytest.warns(DataWarning, match=r"no attribute gen\.age,"):
        from_pandapower(pair)
    pair.gen["must_run"], pair["heat_pump"] = True, pair.load.drop(columns="in_service")
    with pytest.raises(InputError, match="must_run of gen 0, heat_pump 0"):
        from_pandapower(pair)


def test_every_column_of_the_installed_pandapower_is_listed(pp):
    from pomodel.io.pandapower_net import attributes

    empty = pp.create_empty_network()
    for kind, modelled in attributes.MODELLED.items():
        columns = {*empty[kind], *attributes.optional_columns(kind)}
        assert columns - {"in_service", *modelled.split(), *attributes.IGNORED} == set(), kind
    assert "max_loading_percent" in attributes.optional_columns("line")


def test_a_file_gives_the_network_of_its_net(pp, net, tmp_path):
    pp.create_pwl_cost(net, 1, "gen", [[5, 20, 35], [20, 150, 45]])
    pp.control.ConstControl(net, "load", "p_mw", [0])
    (tmp_path / "net.json").write_text(pp.to_json(net), encoding="utf-16")
    assert solve(read_network(tmp_path / "net.json")).objective == approx(
        solve(from_pandapower(net)).objective
    )


def test_init_and_run_on_a_file(pp, pair, cli, tmp_path):
    pp.create_sgen(pair, 1, 10, sn_mva=25, controllable=False)
    pp.create_dcline(pair, 0, 1, 5, 2, 0, 1, 1, max_p_mw=20)
    pp.to_json(pair, "net.json")
    assert cli("init", "net.json", "--out", "mine").status == 0
    reply = cli("run", "mine/study.toml", "--method", "full", "--out", "results")
    assert reply.status == 0 and "net of the 10 MW of sgen 0" in reply.err
    study = tmp_path / "mine/study.toml"
    study.write_text(study.read_text().replace("bus = 1\ncapacity_mw = 8.8", 'replaces = "sgen 0"'))
    system = load_study(study).system
    assert system.resources[0].capacity_mw == 25 and system.network.buses.demand_mw.sum() == 120


def test_a_network_of_pandapower_by_its_name(pp, cli):
    assert cli("init", "pandapower:case9", "--out", "mine").status == 0
    assert len(load_study("mine/study.toml").system.network.buses) == 9
    assert "Did you mean 'case9'" in cli("solve", "pandapower:cas9").err
    for name in ("runpp", "create_empty_network", "sorted_from_json"):
        with pytest.raises(InputError, match="Unknown pandapower network"):
            read_network(f"pandapower:{name}")


def test_a_file_imports_no_module_and_opens_no_other_file(pp, pair, tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("class Thing: ...")
    monkeypatch.syspath_prepend(tmp_path)
    text, thing = pp.to_json(pair), {"_module": "planted", "_class": "Thing", "_object": "{}"}
    bus = json.loads(text)["_object"]["bus"]
    (tmp_path / "other.json").write_text(bus["_object"])
    cells = json.loads(bus["_object"])
    cells["data"][0][0] = thing
    for key, part, message in [
        ("name", thing, "planted.Thing"),
        ("name", thing | {"_class": "function"}, "planted.function"),
        ("bus", bus | {"_object": json.dumps(cells)}, "planted.Thing"),
        ("bus", bus | {"_object": str(tmp_path / "other.json")}, "damaged"),
        ("bus", bus | {"engine": "pyarrow"}, "unknown key 'engine'"),
        ("gen", 5, "damaged"),
    ]:
        document = json.loads(text)
        document["_object"][key] = part
        (tmp_path / "net.json").write_text(json.dumps(document))
        with pytest.raises(InputError, match=message):
            read_network(tmp_path / "net.json")
    assert "planted" not in sys.modules
