"""With no option given, a plan keeps every limit that the study and its network state."""

import io
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

from cases import load_results, load_study
from cases.runs.staging import locked
from pomodel import InputError, RobustOPF
from tests import tiny
from tests.support import DATA
from training import Settings, evaluate, fit, save_policy

pytestmark = pytest.mark.usefixtures("no_plots")

RAMP = '[[unit]]\nname = "G1"\nramp_up_mw = 10\nramp_down_mw = 10'
DISPATCH = ["dispatch", "study.toml", "policy.json", "next.csv"]


def swinging(rows=4, freq="h"):
    return tiny.history(rows, freq).assign(demand=[90, 160] * (rows // 2), wind_forecast=20)


def largest_move(reply):
    assert reply.status == 0, reply.err
    plan = pd.read_csv(io.StringIO(reply.out))
    return plan.query("generator == 'G1'").dispatch_mw.diff().abs().max()


def ramped_system(**changes):
    units = pd.DataFrame({"ramp_up_mw": [10.0], "ramp_down_mw": [10.0]}, ["G1"])
    return replace(tiny.system(), network=replace(tiny.system().network, units=units), **changes)


@pytest.mark.parametrize(("freq", "most_mw"), [("h", 10), ("15min", 2.5)])
def test_ramps_hold_without_a_horizon_in_the_study(cli, freq, most_mw):
    tiny.write_study(RAMP)
    save_policy(tiny.policy(), "policy.json")
    swinging(freq=freq).to_csv("next.csv", index=False)
    assert largest_move(cli(*DISPATCH)) <= most_mw + 1e-6
    assert largest_move(cli(*DISPATCH, "--horizon", 1)) > 50


@pytest.mark.parametrize(
    ("keys", "freq", "periods"),
    [
        (RAMP, "h", 24),
        (RAMP, "30min", 48),
        ('[[unit]]\nname = "G2"\nstart_cost = 100', "h", 24),
        ('[[storage]]\nname = "B"\nbus = 3\ndischarge_mw = 5\ncapacity_mwh = 9', "h", 24),
        (f"horizon = 1\n{RAMP}", "h", 1),
        ("", "h", 1),
    ],
)
def test_a_study_has_a_day_for_its_horizon_if_its_grid_needs_one(cli, keys, freq, periods):
    tiny.write_study(keys, tiny.history(freq=freq))
    assert load_study("study.toml").system.horizon_length == periods


def test_python_plans_a_day_as_the_commands_do():
    policy, day = tiny.policy(), swinging()
    stated = evaluate(ramped_system(horizon=24), policy, day).operating_cost
    assert evaluate(ramped_system(), policy, day).operating_cost.to_list() == approx(list(stated))
    assert list(evaluate(ramped_system(horizon=1), policy, day).operating_cost) != approx(
        list(stated)
    )
    assert policy.dispatch(ramped_system(), day).dispatch_mw.G1.diff().abs().max() <= 10 + 1e-6
    trained = fit("percentile", ramped_system(), tiny.history()).policy
    assert trained.details["trained_on"]["ramps"] == ["G1"]


def test_errors_are_never_scored_against_another_period():
    day = swinging()[::-1]
    with pytest.raises(InputError, match="sort the contexts and their errors"):
        evaluate(ramped_system(), tiny.policy(), day, [[[0.0]], [[1.0]], [[2.0]], [[3.0]]])


@pytest.mark.filterwarnings("ignore:Each period is planned alone")
def test_an_own_opf_for_single_periods_is_refused_where_a_day_is_the_default():
    opf = RobustOPF(ramped_system())
    for call in (
        lambda: fit("p-all", opf, tiny.history(), Settings(epochs=1)),
        lambda: evaluate(opf, tiny.policy(), swinging()),
        lambda: tiny.policy().dispatch(opf, swinging()),
    ):
        with pytest.raises(InputError, match=r"System\(\.\.\., horizon=24\).*horizon = 1"):
            call()


def test_ac_refuses_to_drop_the_ramps_unasked(cli, monkeypatch):
    monkeypatch.setattr(tiny, "NETWORK", DATA / "formats/v10/ring.m")
    tiny.write_study(f"ac = true\n{RAMP}")
    with pytest.raises(InputError, match="AC does not support a horizon.*set horizon = 1"):
        load_study("study.toml")


def test_dc_lines_and_angle_limits_count_unless_they_are_turned_off(cli):
    text = tiny.NETWORK.read_text(encoding="utf-8").replace("-360 360", "-2 2")
    link = "mpc.dcline = [1 3 1 0 0 0 0 1 1 -20 20 0 0 0 0 0 0];"
    Path("grid.m").write_text(f"{text}\n{link}\n", encoding="utf-8")
    tiny.write_study()
    study = Path("study.toml").read_text(encoding="utf-8")
    Path("study.toml").write_text(study.replace(str(tiny.NETWORK), "grid.m"), encoding="utf-8")
    for source in ("study.toml", "grid.m"):
        found = cli("solve", source, "--json").json
        assert found["link_mw"] == approx({"DC1": 20})
        # 2 degrees across a reactance of 0.1 per unit on 100 MVA.
        assert max(found["flow_mw"].values()) == approx(34.9066, abs=1e-3)
        without = cli("solve", source, "--json", "--no-dc-lines", "--no-angle-limits").json
        assert not without.get("link_mw")
        assert max(without["flow_mw"].values()) > 50


def test_a_risk_asks_for_a_risk_target(cli):
    tiny.write_study()
    assert cli(*tiny.RUN, "--risk", 0.1, "--objective", "cost").status == 2
    assert cli(*tiny.RUN, "--risk", 0.1, "--out", "out").status == 0
    assert load_results("out").settings.objective == "chance"


@pytest.mark.slow
def test_the_periods_of_a_calibration_count_as_trained_on(cli):
    table = tiny.history(240)
    tiny.write_study(table=table)
    settings = Settings(objective="chance", risk=0.2, epochs=0, batch_size=1, sampler="pooled")
    save_policy(fit("prescribed", tiny.system(), table, settings).policy, "policy.json")
    reply = cli("evaluate", "study.toml", "policy.json", "--workers", 1)
    assert (reply.status, "none is left to score" in reply.err) == (2, True)


def test_a_point_file_with_periods_sets_an_open_horizon(cli):
    tiny.write_study(RAMP)
    Path("point.json").write_text('{"periods": [{"demand_mw": 90}, {"demand_mw": 160}]}')
    periods = cli("solve", "study.toml", "--point", "point.json", "--json").json["periods"]
    assert periods[1]["dispatch_mw"]["G1"] - periods[0]["dispatch_mw"]["G1"] == approx(10)


def test_a_time_limit_ends_in_an_error_that_names_it(cli):
    reply = cli("solve", "case5", "--time-limit", 1e-9)
    assert (reply.status, reply.out) == (3, "")
    assert "--time-limit" in reply.err


@pytest.mark.slow
def test_a_run_goes_on_with_more_time_for_its_search(cli):
    tiny.write_study(RAMP)
    assert cli(*tiny.RUN, "--out", "out").status == 0
    assert cli(*tiny.RUN, "--out", "out", "--resume", "--mip-seconds", 600).status == 0
    assert "mip_gap was" in cli(*tiny.RUN, "--out", "out", "--resume", "--mip-gap", 0.1).err


def test_a_folder_takes_one_command_at_a_time(cli):
    tiny.write_study()
    save_policy(tiny.policy(), "policy.json")
    swinging().to_csv("next.csv", index=False)
    commands = [tiny.RUN, [*tiny.RUN, "--seeds", 2], DISPATCH]
    with locked(Path("out")):
        for command in commands:
            reply = cli(*command, "--out", "out", "--overwrite")
            assert (reply.status, "Another command is writing in out" in reply.err) == (2, True)
    assert tiny.contents("out") == {}
    assert cli(*DISPATCH, "--out", "out").status == 0


@pytest.mark.slow
def test_a_studys_initial_state_replaces_the_whole_of_the_networks(cli):
    network = pytest.importorskip("pypsa").Network()
    network.add("Bus", "a")
    network.add("Load", "load", bus="a", p_set=80)
    network.add("Generator", "peak", bus="a", p_nom=200, marginal_cost=100)
    unit = {"bus": "a", "p_nom": 100, "marginal_cost": 10, "committable": True}
    network.add("Generator", "CC", **unit, min_down_time=4, p_min_pu=0.2, p_init=50)
    network.add("StorageUnit", "B", bus="a", p_nom=5, max_hours=4, cyclic_state_of_charge=True)
    network.export_to_netcdf("grid.nc")
    lines = [
        'network = "grid.nc"\nhistory = "unread.csv"\nhorizon = 4',
        '[[resource]]\nname = "W"\nbus = "a"\ncapacity_mw = 10',
        '[[unit]]\nname = "CC"\ndown_hours_before = 2',
        '[[storage]]\nname = "B"\ninitial_mwh = 20\nfinal_mwh = 0',
    ]
    Path("study.toml").write_text("\n".join(lines), encoding="utf-8")
    periods = cli("solve", "study.toml", "--json").json["periods"]
    assert [period["on"]["CC"] for period in periods] == [0, 0, 1, 1]
    assert [period["energy_mwh"]["B"] for period in periods] == approx([15, 10, 5, 0], abs=1e-6)
