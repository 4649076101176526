"""Seeded random grids of pandapower and PyPSA, with the parts that their power flows use."""

import numpy as np
import pytest


def random_pandapower(seed):
    """A ring of five buses at 110 kV, with switches and two lower levels of voltage."""
    pp = pytest.importorskip("pandapower")
    rng = np.random.default_rng(seed)
    draw = rng.uniform
    net = pp.create_empty_network(sn_mva=rng.choice([1, 100]))
    pp.create_buses(net, 9, [110] * 7 + [20, 10], min_vm_pu=0.9, max_vm_pu=1.1)
    for start, end in [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (1, 3), (5, 0), (6, 1)]:
        more = {"g_us_per_km": draw(0, 1), "parallel": rng.integers(1, 3), "df": draw(0.8, 1)}
        pp.create_line_from_parameters(net, start, end, draw(5, 30), 0.1, 0.4, 10, 0.8, **more)
    net.line["max_loading_percent"] = 90.0
    pp.create_switch(net, 3, 5, "l", closed=rng.random() < 0.5)
    pp.create_switch(net, 5, 2, "b", z_ohm=draw(1, 5))
    pp.create_switch(net, 6, 4, "b", closed=rng.random() < 0.5)
    for bus in (2, 3):
        pp.create_transformer(net, bus, 7, "63 MVA 110/20 kV", tap_pos=rng.integers(-2, 3))
    net.trafo["tap_side"] = rng.choice(["hv", "lv"], 2)
    net.trafo["tap_step_degree"] = rng.choice([0.0, 30.0], 2)
    pp.create_transformer3w(net, 4, 7, 8, "63/25/38 MVA 110/20/10 kV", tap_pos=rng.integers(-2, 3))
    net.trafo3w[["shift_mv_degree", "shift_lv_degree"]] = 150.0
    pp.create_impedance(net, 0, 2, 0.02, 0.2, 100, bf_pu=draw(0, 0.02), bt_pu=draw(0, 0.02))

    pp.create_ext_grid(net, 0, draw(1, 1.04), draw(-10, 10), min_p_mw=0, max_p_mw=300)
    limits = {"min_p_mw": 0, "max_p_mw": 30, "min_q_mvar": -draw(5, 30), "max_q_mvar": draw(5, 30)}
    pp.create_gen(net, 3, 9, draw(1, 1.04), controllable=True, **limits)
    pp.create_sgen(net, 1, 9, draw(-4, 4), controllable=True, scaling=draw(0.5, 1), **limits)
    pp.create_sgen(net, 7, draw(2, 9), draw(-4, 4), controllable=False, scaling=draw(0.5, 1))
    pp.create_storage(net, 2, draw(-3, 3), 10, draw(-2, 2), scaling=draw(0.5, 1))
    pp.create_load(net, 4, 0, 3, controllable=True, **limits)
    for bus in (1, 2, 4, 5, 6, 7, 8):
        pp.create_load(net, bus, draw(5, 20), draw(0, 6), scaling=draw(0.5, 1), controllable=False)
    pp.create_motor(net, 8, draw(1, 3), 0.9)
    pp.create_shunt(net, 7, draw(-3, 3), draw(0, 0.2), vn_kv=21, step=2, max_step=2)
    pp.create_ward(net, 1, *draw(0, 2, 4))
    for kind, price in {"ext_grid": 30, "gen": draw(10, 50), "sgen": draw(10, 50)}.items():
        pp.create_poly_cost(net, 0, kind, price, cp2_eur_per_mw2=0.01)
    pp.create_poly_cost(net, 0, "load", -draw(10, 50))
    return net


def random_pypsa(seed):
    """A mesh on two levels of voltage, and a second sub-network behind a link."""
    n = pytest.importorskip("pypsa").Network()
    rng = np.random.default_rng(seed)
    draw = rng.uniform
    voltages = {"v_mag_pu_set": draw(1, 1.03, 7), "v_mag_pu_min": 0.9, "v_mag_pu_max": 1.1}
    n.add("Bus", list("abcdefg"), v_nom=[220] * 3 + [110] * 4, **voltages)
    for name in ("ab", "bc", "ca", "de", "fg"):
        values = {"r": draw(1, 3), "x": draw(8, 20), "b": draw(0, 2e-4), "g": draw(0, 1e-6)}
        n.add("Line", name, bus0=name[0], bus1=name[1], s_nom=300, **values)
    n.add("Line", "typed", bus0="a", bus1="c", type="Al/St 240/40 2-bundle 220.0", length=60)
    n.lines["s_nom"] = 300.0
    shift = rng.choice([0, 10])
    for name in ("bd", "ce"):
        values = {"r": 0.004, "x": 0.1, "g": 0.001, "b": -0.02, "s_nom": 200, "phase_shift": shift}
        taps = {"tap_ratio": draw(0.97, 1.03), "tap_side": rng.integers(2)}
        model = rng.choice(["t", "pi"])
        n.add("Transformer", name, bus0=name[0], bus1=name[1], model=model, **values, **taps)
    n.add("Link", "cable", bus0="a", bus1="f", p_nom=40, efficiency=0.97)
    for bus in rng.permutation(list("abdg")):
        control = rng.choice(["PQ", "PQ", "PV", "Slack"])
        costs = {"marginal_cost": draw(10, 50), "marginal_cost_quadratic": 0.01}
        n.add("Generator", bus, bus=bus, p_nom=120, control=control, q_set=draw(-5, 5), **costs)
    n.add("StorageUnit", "store", bus="e", p_nom=5, q_set=draw(-2, 2), control="PV")
    n.add("Load", list("cdeg"), bus=list("cdeg"), p_set=draw(20, 60, 4), q_set=draw(0, 20, 4))
    n.add("ShuntImpedance", "bank", bus="d", b=draw(-1e-3, 1e-3))
    return n
