"""What differs between versions of PyPSA. `make test-all` runs these on two of them."""

import logging
import socket
import warnings
from contextlib import nullcontext
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

from pomodel import DataWarning, InputError, RobustOPF, System, from_pypsa, read_network
from pomodel.io.pypsa_net import attributes
from pomodel.io.pypsa_net.installed import release
from tests.pomodel.io.pypsa_net.support import QUIET, assert_agrees, solve

pytestmark = [pytest.mark.slow, QUIET]


def refused_before(version, name):
    return pytest.raises(InputError, match=name) if release() < version else nullcontext()


def test_a_phase_shift_counts_or_is_refused_where_it_moves_a_flow(triangle):
    triangle.add("Bus", "village", v_nom=20)
    triangle.add("Load", "farm", bus="village", p_set=5)
    feeder = {"bus0": "east", "bus1": "village", "x": 0.1, "s_nom": 20, "phase_shift": 150}
    triangle.add("Transformer", ["one", "other"], **feeder)
    assert_agrees(triangle)
    shifter = {"bus0": "east", "bus1": "west", "x": 0.1, "s_nom": 90, "phase_shift": 0.4}
    triangle.add("Transformer", "shifter", **shifter)
    with refused_before((1, 3), "phase_shift of Transformer shifter changes"):
        assert_agrees(triangle)


@pytest.mark.parametrize("limited", ["Line", "Transformer"])
def test_an_angle_limit_counts_or_is_refused_where_it_may_bind(triangle, limited):
    triangle.add("Transformer", "bypass", bus0="east", bus1="west", x=0.1, s_nom=90)
    table = triangle.components[limited].static
    table[["v_ang_min", "v_ang_max"]] = -30.0, 30.0
    triangle.add("ShuntImpedance", "leak", bus="north", g=1e-3)
    with pytest.warns(DataWarning, match="leak"):
        assert solve(from_pypsa(triangle)).lines.flow_mw["direct"] == approx(60)
    triangle.remove("ShuntImpedance", "leak")
    table["v_ang_min"] = -0.3
    with pytest.raises(InputError, match=f"v_ang_min of {limited}"):
        from_pypsa(triangle)
    table["v_ang_max"] = 0.3
    with refused_before((1, 4), f"v_ang_max of {limited}"):
        assert abs(assert_agrees(triangle).lines.flow_mw["direct"]) < 59


def test_maintenance_and_a_free_phase_shift_are_refused(triangle):
    triangle.add("Generator", "old", bus="east", p_nom=9, maintainable=True)
    ends = {"bus0": "west", "bus1": "east"}
    triangle.add("Transformer", "pst", **ends, x=0.1, s_nom=90, phase_shift_max=10)
    with pytest.raises(InputError, match="maintainable of Generator old.*_max of Transformer pst"):
        from_pypsa(triangle)


def test_what_a_later_pypsa_adds_is_refused_once_it_is_used(triangle, monkeypatch):
    monkeypatch.setitem(attributes.IGNORED, "Generator", "control q_set")
    triangle.generators["owner"], triangle.generators["age"] = "town", 12
    with pytest.warns(DataWarning, match=r"no attribute Generator\.age,"):
        from_pypsa(triangle)
    triangle.generators.loc["gas", "weight"] = 2
    monkeypatch.delitem(attributes.MODELLED, "Load")
    with pytest.raises(InputError, match="weight of Generator gas .*; Load city"):
        from_pypsa(triangle)


def test_files_are_read_without_the_internet_or_a_log(pypsa, triangle, cli, monkeypatch):
    triangle.set_snapshots(["day", "night"])
    triangle.add("Load", "mill", bus="north", p_set=[10, 30])
    cost = solve(from_pypsa(triangle, "day")).objective
    Path("https:/localhost").mkdir(parents=True)
    triangle.export_to_netcdf(Path("https:/localhost/grid.nc").resolve())
    triangle.export_to_csv_folder("grid")
    loads = " name , bus , p_set\r\ncity , east , 140\r\n,,\r\nmill,north,\r\n"
    Path("grid/loads.csv").write_text(loads, encoding="utf-16", newline="")
    lookups = []
    monkeypatch.setattr(socket, "getaddrinfo", lambda *call: lookups.append(call) or [])
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    for path in ("https://localhost/grid.nc", "grid"):
        with warnings.catch_warnings(action="error", category=FutureWarning):
            network = read_network(path, snapshot="day")
        assert solve(network).objective == approx(cost)
    with pytest.raises(InputError, match="no such file"):
        read_network("https://localhost/other.nc")
    assert not lookups and not logging.getLogger().handlers


def test_a_damaged_or_foreign_netcdf_file(triangle, tmp_path):
    path, data = tmp_path / "grid.nc", triangle.export_to_netcdf()
    data.to_netcdf(path)
    whole = path.read_bytes()
    for content, message in [(whole[: len(whole) // 2], "damaged"), (b"text", "no netCDF file")]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            read_network(path)
    foreign = {
        "no PyPSA network": data.drop_dims("buses_i"),
        "has heat_pumps, which": data.assign_coords(heat_pumps_i=["one"]),
    }
    if release() < (1, 3):
        foreign["need PyPSA 1.3"] = data.assign(generators_pw_marginal_cost=("breakpoint", [1.0]))
    for message, changed in foreign.items():
        changed.to_netcdf(path)
        with pytest.raises(InputError, match=message):
            read_network(path)


@pytest.mark.parametrize("rows", [[0, 1, 2, 3], [3, 2]])
def test_a_series_is_read_by_its_labels(triangle, rows):
    hours = pd.date_range("2030-01-01", periods=4, freq="h", name="snapshot")
    triangle.set_snapshots(hours[2:])
    triangle.loads_t.p_set = pd.DataFrame({"city": [50.0, 60, 150, 160]}, hours).iloc[rows]
    assert from_pypsa(triangle, hours[2]).buses.demand_mw["east"] == 150
    triangle.loads_t.p_set = triangle.loads_t.p_set.drop(hours[2])
    with pytest.raises(InputError, match="Load p_set needs one row for the snapshot 2030-01-01 02"):
        from_pypsa(triangle, hours[2])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (",city\nnight,50\nday,140\n", " must have its rows in the order"),
        ("\tcity\nday\t140\nnight\t50\n", " must have commas"),
    ],
)
def test_a_series_file_that_pypsa_would_misread_is_refused(triangle, tmp_path, text, cause):
    triangle.set_snapshots(["day", "night"])
    triangle.export_to_csv_folder(tmp_path)
    (tmp_path / "loads-p_set.csv").write_text(text)
    with pytest.raises(InputError, match=f"loads-p_set.csv{cause}"):
        read_network(tmp_path, snapshot="day")


@pytest.mark.parametrize("bus", ["west", "north"])
def test_the_first_bus_decides_between_reactance_and_resistance(triangle, bus):
    triangle.lines["r"] = [1, 5, 3]
    triangle.buses.loc[bus, "carrier"] = "DC"
    assert_agrees(triangle)


@pytest.mark.parametrize("lines", [["up"], ["direct"], ["up", "down"]])
def test_a_line_without_reactance_holds_its_buses_at_one_angle(triangle, lines):
    triangle.lines.loc[lines, "x"] = 0
    with pytest.warns(DataWarning, match="has no reactance"):
        ours = solve(from_pypsa(triangle)).objective
    # Only PyPSA's model is solved: it then inverts an infinite matrix, which may never end.
    model = triangle.optimize.create_model()
    model.solve("highs", output_flag=False)
    assert ours == approx(model.objective.value)


def test_parallel_lines_without_reactance_fill_together(triangle):
    triangle.remove("Line", ["up", "down", "direct"])
    triangle.add("Line", ["big", "small"], bus0="west", bus1="east", s_nom=[90, 30])
    with pytest.warns(DataWarning, match="big, small has no reactance"):
        assert solve(from_pypsa(triangle)).objective == approx(120 * 15 + 20 * 40)


@pytest.mark.filterwarnings("ignore:.*has no reactance")
def test_any_other_loop_without_reactance_is_refused(triangle):
    triangle.lines["x"] = 0.0
    with pytest.raises(InputError, match="Line direct closes a loop of lines without reactance"):
        from_pypsa(triangle)


def test_an_outage_takes_one_circuit_of_num_parallel(triangle):
    triangle.remove("Line", ["up", "down", "direct"])
    kind = {"type": "Al/St 240/40 4-bundle 380.0", "length": 50, "num_parallel": 2}
    triangle.add("Line", "double", bus0="west", bus1="east", s_nom=200, **kind)
    opf = RobustOPF(System(from_pypsa(triangle), contingencies="all"), regularization=0)
    assert opf.solve().objective == approx(100 * 15 + 40 * 40)


def test_a_total_below_the_buses_gets_a_warning(triangle, tmp_path):
    triangle.export_to_csv_folder(tmp_path)
    (tmp_path / "buses.csv").write_text("name,v_nom\nwest,220\nnorth,220\neast,220\nTotal,660\n")
    with pytest.warns(DataWarning, match="bus Total has no line, link or generator"):
        read_network(tmp_path)
