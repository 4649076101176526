"""`dispatch --write-network`: the user's network file again, with the plan in it."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from pomodel import InputError, System
from pomodel.errors import listing
from pomodel.files import write_atomically
from pomodel.io.imported import import_optional
from pomodel.io.packages import is_example_net
from pomodel.io.pandapower_net.files import example_net, read_pandapower
from pomodel.io.pypsa_net.csv_folder import is_csv_folder
from pomodel.io.pypsa_net.files import read_pypsa
from pomodel.io.pypsa_net.installed import offline_pypsa
from training import History, Schedule
from training.data.history import periods_in
from training.operation.exports import PlanInputs
from training.operation.pandapower_export import read_net_for_export
from training.operation.periods import labels_of
from training.operation.pypsa_export import check_network


def target_files(source: Path, target: Path, periods: int, overwrite: bool) -> list[Path]:
    """The files to write. A pandapower net holds one period, so several get numbered files."""
    suffix = ".nc" if is_pypsa(source) else ".json"
    if not (is_pypsa(source) or source.suffix.lower() == ".json" or is_example_net(str(source))):
        raise InputError(f"--write-network needs a PyPSA or pandapower network, not {source}.")
    if target.suffix.lower() != suffix:
        raise InputError(f"--write-network needs a file that ends in {suffix}, not {target}.")
    if target.is_dir():
        raise InputError(f"--write-network needs a file, but {target} is a folder.")
    target.parent.mkdir(parents=True, exist_ok=True)
    files = [target]
    if suffix == ".json" and periods > 1:
        files = [target.with_stem(f"{target.stem}-{k}") for k in range(periods)]
    if source.resolve() in map(Path.resolve, files):
        raise InputError(
            f"--write-network would replace the network {source}. Choose another name."
        )
    taken = [file for file in files if file.exists()]
    if taken and not overwrite:
        raise InputError(
            f"{listing(taken)} exists. Replace it with --overwrite, or choose another name."
        )
    return files


def check_writable(source: Path, system: System, history: History) -> None:
    """Refuse a plan that the network cannot hold, before any of it is solved."""
    periods = periods_in(history, system, np.arange(len(history)))
    inputs = PlanInputs(system, labels_of(history), periods)
    if is_pypsa(source):
        check_network(inputs, read_pypsa(source))
    else:
        read_net_for_export(inputs, _pandapower_net(source))


def write_network(schedule: Schedule, source: Path, files: list[Path]) -> None:
    """Read the network at `source` again, put the plan in it, and save it as the `files`."""
    if is_pypsa(source):
        with offline_pypsa(), tempfile.TemporaryDirectory() as folder:
            schedule.to_pypsa(read_pypsa(source)).export_to_netcdf(Path(folder, "plan.nc"))
            write_atomically(files[0], Path(folder, "plan.nc").read_bytes())
        return
    net = _pandapower_net(source)
    for period, file in enumerate(files):
        if schedule.periods.status.iloc[period] == "solved":
            planned = schedule.to_pandapower(net, period)
            write_atomically(file, import_optional("pandapower").to_json(planned))
        else:
            file.unlink(missing_ok=True)  # An older plan must not pass for this period's.


def is_pypsa(source: Path) -> bool:
    return source.suffix.lower() == ".nc" or is_csv_folder(source)


def _pandapower_net(source: Path) -> Any:
    if is_example_net(str(source)) and not source.exists():
        return example_net(str(source).partition(":")[2])
    return read_pandapower(source)
