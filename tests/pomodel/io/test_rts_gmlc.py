"""DC lines and emergency ratings in an RTS-GMLC folder, and its files as spreadsheets save them."""

from dataclasses import replace

import pytest

from pomodel import DataWarning, InputError, System, read_network

pytestmark = pytest.mark.filterwarnings("error::pomodel.DataWarning")

FILES = {
    "bus": "Bus ID,Area,MW Load\n1,1,0\n2,1,80.5\n",
    "gen": "GEN UID,Bus ID,Unit Type,PMax MW,HR_incr_1,Fuel Price $/MMBTU,VOM\nG,1,CT,99,9000,2,1",
    "branch": "UID,From Bus,To Bus,X,Tr Ratio,Cont Rating,STE Rating\nA1,1,2,0.1,0,50,62.5\n",
    "dc_branch": "UID,From Bus,To Bus,Control Mode,MW Load\nDC1,1,2,Power,40.5\n",
}


@pytest.fixture
def read(tmp_path):
    def call(files, dc_lines=True):
        (tmp_path / "SourceData").mkdir(exist_ok=True)
        for name, text in files.items():
            (tmp_path / f"SourceData/{name}.csv").write_text(text)
        return read_network(tmp_path, dc_lines=dc_lines)

    return call


def edited(name, old, new):
    assert old in FILES[name]
    return FILES | {name: FILES[name].replace(old, new)}


def test_the_data_set_has_one_link_and_short_term_ratings():
    network = read_network("rts-gmlc:")
    assert list(network.links.loc["DC1", :"fixed_cost"]) == ["113", "316", -100, 100, 0, 0, 0, 0, 0]
    assert list(network.lines.loc["A1", ["limit_mw", "emergency_limit_mw"]]) == [175, 200]
    assert read_network("rts-gmlc:", dc_lines=False).links.empty


SAVED = {
    "plain": lambda text: text,
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",", " , "),
    "upper case": lambda text: text.upper(),
    "title": lambda text: "My grid\n\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n,,\n\n"),
    "whole numbers with a point": lambda text: text.replace(",1,", ",1.0,"),
}


@pytest.mark.parametrize("form", SAVED)
def test_other_forms_give_the_same_network(read, form):
    network = read({name: SAVED[form](text) for name, text in FILES.items()})
    assert list(network.links.loc["DC1"])[:4] == ["1", "2", -40.5, 40.5]
    assert list(network.lines.loc["A1"])[:6] == ["1", "2", 0.1, 50, 0, 62.5]
    assert network.buses.demand_mw.to_dict() == {"1": 0, "2": 80.5}
    assert network.generators.energy_price.to_dict() == {"G": 19}


@pytest.mark.parametrize(("old", "new"), [("62.5", "0"), ("62.5", ""), ("STE Rating", "Other")])
def test_a_short_term_rating_may_be_absent(read, old, new):
    assert read(edited("branch", old, new)).lines.emergency_limit_mw.isna().all()


@pytest.mark.parametrize("cell", ["-5", "high"])
def test_a_bad_short_term_rating_is_refused_only_for_outages(read, cell):
    network = read(edited("branch", "62.5", cell))
    assert System(network).network.lines.limit_mw["A1"] == 50
    doubled = replace(network, lines=network.lines.assign(circuits=2))
    with pytest.raises(InputError, match="STE Rating of line A1"):
        System(doubled, contingencies="all")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Power", "Current", "line 2: Control Mode must be 'Power', not 'Current'"),
        ("40.5", "-4", "line 2: MW Load must be 0 or more"),
        ("40.5", "40.5\n\nDC2,1,2,Power,lots", "line 4: MW Load must be a number, not 'lots'"),
        ("DC1", "", "line 2: UID is empty"),
        ("1,2", "1,", "line 2: To Bus is empty"),
        ("1,2", "1,7", "link DC1: unknown bus '7'"),
        ("MW Load", "MW", "lacks the column 'MW Load'"),
    ],
)
def test_a_bad_dc_line_is_refused_unless_dc_lines_are_left_out(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(edited("dc_branch", old, new))
    assert read(edited("dc_branch", old, new), dc_lines=False).links.empty


def test_a_row_of_totals_is_no_further_line(read):
    with pytest.warns(DataWarning, match="dc_branch.csv, line 3: a row of totals"):
        network = read(edited("dc_branch", "40.5", "40.5\nTotal,1,2,,40.5"))
    assert list(network.links.index) == ["DC1"]


def test_a_folder_without_dc_lines(read):
    assert read({name: FILES[name] for name in ("bus", "gen", "branch")}).links.empty
