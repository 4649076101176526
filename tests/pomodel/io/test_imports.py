"""What holds for the files of other tools, whether or not those tools are installed."""

import subprocess
import sys
from pathlib import Path

import pytest

from pomodel import InputError, from_pandapower, from_pypsa


@pytest.mark.parametrize("reader", [from_pandapower, from_pypsa])
def test_a_missing_package_names_its_extra(reader, monkeypatch):
    name = reader.__name__.removeprefix("from_")
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(InputError, match=rf"pomodel\[{name}\]"):
        reader(None)


def test_neither_package_is_imported_with_pomodel():
    code = "import sys, pomodel; sys.exit('pypsa' in sys.modules or 'pandapower' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("net.json", '{"_class": "pandapowerNet"}', "pip install 'pomodel[pandapower]'"),
        ("pandapower:case9", None, "pip install 'pomodel[pandapower]'"),
        ("grid.nc", "CDF", "pip install 'pomodel[pypsa]'"),
        ("net.json", '{"_class": "pandapowerNet", "_obj', "is damaged"),
        ("net.json", '{"buses": []}', "no pandapower net"),
        ("net.json", None, "no such file"),
        ("GRID.RAW", "0, 100.0, 33", "has no costs. Convert it with MATPOWER's psse2mpc"),
        ("net.p", "anything", "pandapower.to_json"),
        ("grid.h5", "anything", "export_to_netcdf"),
    ],
)
def test_a_file_that_cannot_be_read_says_what_to_do(cli, monkeypatch, name, content, message):
    monkeypatch.setitem(sys.modules, "pandapower", None)
    monkeypatch.setitem(sys.modules, "pypsa", None)
    if content is not None:
        Path(name).write_text(content)
    reply = cli("solve", name)
    assert reply.status == 2 and message in " ".join(reply.err.split())
