"""Study files, `init`, and a study on a user's own grid."""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cases import history_study, load_study, run_study
from cases.runs.digests import data_digest
from cases.studies.rts import rts_history
from cases.studies.sources import locate
from pomodel import DataWarning, InputError, RobustOPF
from tests.support import DATA, REFERENCE, study
from training import History, Settings, evaluate, fit

pytestmark = pytest.mark.usefixtures("no_plots")

BASE = 'network = "awkward.m"\nhistory = "history.csv"\n'
FARM = '[[resource]]\nname = "north"\nbus = 23\ncapacity_mw = 40\n'


def history(rows=400, name="north", freq="h"):
    rng = np.random.default_rng(0)
    forecast = rng.uniform(5, 35, rows).round(2)
    columns = {
        f"{name}_forecast": forecast,
        f"{name}_actual": forecast + rng.uniform(-4, 4, rows).round(2),
    }
    time = pd.date_range("2024-01-01", periods=rows, freq=freq)
    return pd.DataFrame({"time": time, "demand": rng.uniform(150, 190, rows).round(1), **columns})


@pytest.fixture
def write(tmp_path):
    shutil.copy(DATA / "awkward.m", tmp_path)

    def study_file(text, table=None):
        (history() if table is None else table).to_csv(tmp_path / "history.csv", index=False)
        (tmp_path / "study.toml").write_text(text, encoding="utf-8")
        return tmp_path / "study.toml"

    return study_file


def test_every_key_takes_effect(write):
    text = BASE + (
        'no_reserve = ["G1"]\nreserve_price = { G2 = 7 }\nregularization = 0.001\n'
        "[prices]\nexceedance = 500\nexceedance_line = 900\n[split]\ntest_every = 2\n"
        "[training]\nepochs = 1\nbatch_size = 3\n"
        '[[resource]]\nname = "north"\nreplaces = "G4"\nkind = "solar"\n'
    )
    case = load_study(write(text))
    (farm,), system = case.system.resources, case.system
    assert (farm.bus, farm.capacity_mw, farm.kind) == ("40", 60, "solar")
    assert system.network.generators.reserve_eligible.to_dict() == {"G1": False, "G2": True}
    assert system.reserve_prices["G2"] == 7
    assert [system.prices.of_exceedance(kind) for kind in ("up", "line")] == [500, 900]
    assert (len(case.test), case.regularization) == (192, 0.001)
    assert run_study(case, ["single"]).trainings["single"].samples == 3


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BASE + "covariate = []\n" + FARM, "Did you mean 'covariates'"),
        (BASE + 'covariates = ["north_forcast"]\n' + FARM, "north_forcast"),
        (BASE + FARM.replace("23", "24"), "unknown bus '24'. Did you mean '23'"),
        (BASE + FARM.replace("capacity_mw", "capacity"), "Did you mean 'capacity_mw'"),
        (BASE + FARM + 'covariates = ["x"]', "belongs at the top"),
        (BASE + FARM + 'replaces = "G9"', "unknown generator 'G9'"),
        (BASE + FARM + FARM, "More than one resource"),
        (BASE + FARM.replace("[[resource]]", "[resource]"), r"its own \[\[resource\]\]"),
        (BASE + "version = 99\n" + FARM, "Upgrade pomodel"),
        (BASE + FARM + "[synthetic]", "either history"),
        ('network = "C:\\Users\\grid.m"', "single quotes"),
        (
            "[prices]\nshortfall = -1\n[[resource]]",
            "(?s)'network' is missing.*lacks name.*'shortfall'",
        ),
    ],
)
def test_a_bad_study_names_its_faults(write, text, cause):
    with pytest.raises(InputError, match=cause):
        load_study(write(text))


@pytest.mark.filterwarnings("ignore::pomodel.DataWarning")
@pytest.mark.slow
def test_mutated_studies_give_only_our_errors(write):
    text = 'network = "awkward.m"\nreserve_price = { G2 = 7 }\nno_reserve = ["G1"]\n' + FARM
    text += "[synthetic]\ntrain = 100\ntest = 5\ndemand_range = [0.5, 1]\n"
    text += "[split]\ngap_hours = 1\n[training]\nepochs = 1\n"
    values = [
        "[]",
        "{}",
        "true",
        "nan",
        "-1",
        "1e400",
        '""',
        "2020-01-01",
        '[["a"]]',
        "0.5",
        '"\\u0000"',
        "9" * 400,
    ]
    rng, lines, path, refused = np.random.default_rng(0), text.splitlines(), write(text), 0
    swaps = [
        [*lines[:k], f"{line.partition('=')[0]}= {value}", *lines[k + 1 :]]
        for k, line in enumerate(lines)
        for value in values
    ]
    cuts = [text[:k] + text[k + 2 :] for k in rng.integers(len(text), size=60)]
    for mutant in (*map("\n".join, swaps), *cuts):
        path.write_text(mutant)
        try:
            load_study(path)
        except InputError:
            refused += 1
    assert 150 < refused < len(swaps) + len(cuts)


@pytest.mark.parametrize(
    ("rows", "freq"), [(96, "h"), (400, "h"), (3000, "h"), (900, "5min"), (200, "D")]
)
def test_no_neighbour_of_a_test_row_trains(write, rows, freq):
    case = load_study(write(BASE + FARM, history(rows, freq=freq)))
    train, test = (part.table.index.to_numpy() for part in (case.train, case.test))
    assert np.abs(train[:, None] - test).min() > (6 if rows == 3000 else 1)
    assert 0.2 < len(test) / rows < 0.3 < 0.6 < len(train) / rows


def test_a_guessed_code_page_is_reported(write):
    path = write("", history(name="Süd"))
    path.write_bytes((BASE + FARM.replace("north", "Süd")).encode("cp1252"))
    with pytest.warns(DataWarning, match="line 4: not UTF-8"):
        assert load_study(path).system.resource_names == ["Süd"]


def test_few_rows_and_wrong_units_are_named(write):
    with pytest.raises(InputError, match="20 usable rows, but at least 96"):
        load_study(write(BASE + FARM, history(20)))
    with pytest.raises(InputError, match="kW"):
        load_study(write(BASE + FARM, history().eval("demand = 1000 * demand")))
    system = load_study(write(BASE + FARM)).system
    with pytest.warns(DataWarning, match="no column for bus 23, 40"):
        history_study(system, History(history().rename(columns={"demand": "demand_7"}), ["north"]))


@pytest.mark.filterwarnings("ignore::pomodel.DataWarning")
@pytest.mark.parametrize("objective", ["cost", "chance"])
@pytest.mark.slow
def test_constant_columns_and_a_perfect_forecast_train(write, objective):
    table = history(96).assign(demand=170, flag=1).eval("north_actual = north_forecast")
    case = load_study(write(BASE + 'covariates = ["flag"]\n' + FARM, table))
    results = run_study(case, settings=Settings(epochs=2, batch_size=2, objective=objective))
    assert results.table.operating_cost.max() < 1.001 * results.table.operating_cost.min()


def test_awkward_names_stay_text(write, cli):
    name = "=<b>A&B/$x$"
    path = write(BASE + FARM.replace("north", name), history(name=name))
    assert cli("run", path, "--method", "p-all", "--epochs", 1, "--out", "out").status == 0
    table = pd.read_csv(io.StringIO(cli("prescribe", "out/policies/p-all.json", "history.csv").out))
    assert (table.columns[1], len(table)) == (f"'{name}_center_mw", 400)


@pytest.mark.parametrize("network", [DATA / "awkward.m", "pglib:case24_ieee_rts"])
@pytest.mark.slow
def test_init_writes_a_study_that_runs(cli, network):
    assert cli("init", network, "--out", "mine").status == 0
    run = ["run", "mine/study.toml", "--method", "single", "--epochs", 1, "--solver", "piqp"]
    assert cli(*run).status == 0
    summary = json.loads(Path("results/mine/summary.json").read_text())
    assert summary["test_contexts"] == 672
    assert set(summary["inputs"]) == {"study", "network", "history"}
    assert (
        len(
            cli(
                "prescribe", "results/mine/policies/single.json", "mine/tomorrow.csv"
            ).out.splitlines()
        )
        == 25
    )
    assert "already has" in cli("init", network, "--out", "mine").err
    assert (
        "made for other resources"
        in cli("solve", "case5", "--policy", "results/mine/policies/single.json").err
    )


@pytest.mark.slow
def test_a_far_context_gets_a_warning(cli):
    cli("run", "case5", "--method", "p-all", "--epochs", 1)
    Path("far.csv").write_text("demand,W1_forecast,W2_forecast\n900,90,100\n900,195,100\n")
    reply = cli("prescribe", "results/case5/policies/p-all.json", "far.csv")
    assert (reply.status, reply.err.count("warning")) == (0, 1)
    assert "W1_forecast = 195 lies far outside" in reply.err


def test_an_own_rts_folder_gives_the_bundled_study():
    assert data_digest(load_study(locate("rts-gmlc:"))) == data_digest(study("rts"))


def ieee118_study(folder, hours=None):
    """Three RTS-GMLC farms on the 118-bus network, as plain CSV and as German Excel's."""
    rts = rts_history(locate("rts-gmlc:"))[:hours]
    load = rts.filter(like="demand_").sum(axis=1)
    table = pd.DataFrame({"time": rts.time, "demand": 4242 * (0.6 + 0.4 * load / load.max())})
    text = f'network = "{locate("pglib:case118_ieee").as_posix()}"\nhistory = "HISTORY"\n'
    for name, farm, bus, mw in (
        ("Süd", 309, 59, 148.3),
        ("Ost", 317, 80, 799.1),
        ("West", 122, 12, 713.5),
    ):
        for kind in ("forecast", "actual"):
            table[f"{name}_{kind}"] = rts[f"{farm}_WIND_1_{kind}"] / 2
        text += f'[[resource]]\nname = "{name}"\nbus = {bus}\ncapacity_mw = {mw / 2}\n'
    german = {
        "sep": ";",
        "decimal": ",",
        "encoding": "cp1252",
        "date_format": "%d.%m.%Y %H:%M",
        "lineterminator": "\r\n",
    }
    for dialect, options in (("plain", {}), ("german", german)):
        table.to_csv(folder / f"{dialect}.csv", index=False, float_format="%.3f", **options)
        (folder / f"{dialect}.toml").write_text(
            text.replace("HISTORY", f"{dialect}.csv"), encoding="utf-8"
        )


@pytest.mark.slow
def test_118_bus_study_in_two_dialects(cli, tmp_path):
    ieee118_study(tmp_path, hours=500)
    costs = []
    for dialect in ("plain", "german"):
        reply = cli(
            "run",
            f"{dialect}.toml",
            "--method",
            "percentile",
            "--method",
            "p-all",
            "--epochs",
            5,
            "--solver",
            "piqp",
        )
        assert reply.status == 0, reply.err
        methods = json.loads(Path(f"results/{dialect}/summary.json").read_text())["methods"]
        costs.append([methods[name]["operating_cost"] for name in ("p-all", "percentile")])
    assert costs[0] == costs[1]
    assert costs[0][0] < costs[0][1]


def test_rts_split_demand_and_evaluation():
    case = study("rts")
    assert (len(case.train), len(case.test)) == (6432, 2184)
    for entry in REFERENCE[6:]:
        row = pd.concat([case.train.table, case.test.table]).set_index("time").loc[entry["time"]]
        for bus, demand in entry["point"]["demand_mw"].items():
            assert row[f"demand_{bus}"] == pytest.approx(demand, abs=1e-3)
    opf = RobustOPF(case.system)
    outcomes = evaluate(
        opf, fit("percentile", opf, case.train).policy, case.test.take(slice(0, None, 50))
    )
    assert set(outcomes.status) == {"solved"}
    parts = outcomes[["energy_cost", "reserve_cost", "curtailment_cost", "exceedance_cost"]]
    assert parts.sum(axis=1).tolist() == pytest.approx(outcomes.operating_cost.tolist())
