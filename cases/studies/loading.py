"""From a name or a path to a system and a study."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from cases.histories import read_history
from cases.studies.rts import rts_history
from cases.studies.sources import is_packaged, locate, sha256
from cases.studies.study import Study, history_study
from cases.studies.study_file import StudyFile, read_study_file
from cases.studies.synthetic import synthetic_study
from pomodel import DataWarning, InputError, Network, Resource, System, checks, read_network
from pomodel.errors import unknown
from pomodel.files import PathLike

_FOLDER = Path(__file__).parents[1] / "bundled"
BUNDLED = sorted(path.stem for path in _FOLDER.glob("*.toml"))


def load_study(source: PathLike, seed: int = 0) -> Study:
    """A bundled study, a study file, or `rts` on an RTS-GMLC folder. `seed` draws made-up data."""
    seed = checks.whole_number(seed, "seed")
    if is_network(source) and not Path(source).is_dir():
        raise InputError(
            f"{source} is a network, not a study. Make one with `pomodel init {source}`."
        )
    file = _study_file(source)
    name, base = file.path.stem, file.path.parent
    inputs = {
        "study": (str(source), file.path),
        "network": (file.network, locate(file.network, base)),
    }
    with _noting() as notes:
        system = _system(file)
        if file.synthetic is not None:
            study = synthetic_study(system, file.synthetic, seed=seed, name=name)
        else:
            path = locate(str(file.history), base)
            inputs["history"] = str(file.history), path
            history = read_history(
                rts_history(path) if path.is_dir() else path,
                system.resources,
                file.covariates,
                buses=list(system.network.buses.index),
                day_first=file.day_first,
                decimal=file.decimal,
                sheet=file.sheet,
            )
            study = history_study(system, history, file.split, name=name)
    return replace(
        study,
        seed=seed,
        regularization=file.regularization,
        training=file.training | ({"recourse": file.recourse} if file.recourse else {}),
        inputs={
            role: {"file": given, "sha256": sha256(path)} for role, (given, path) in inputs.items()
        },
        notes=tuple(notes),
    )


def load_system(source: PathLike) -> tuple[System, float]:
    """The system of a study or a bare network, and its regularisation. No history is read."""
    if is_network(source):
        return System(read_network(locate(str(source)))), 0.0
    file = _study_file(source)
    return _system(file), file.regularization


def is_network(source: PathLike) -> bool:
    path = Path(source)
    return source not in BUNDLED and (
        is_packaged(str(source)) or path.suffix.lower() in (".m", ".mat") or path.is_dir()
    )


def _study_file(source: PathLike) -> StudyFile:
    path = Path(source)
    if source in BUNDLED:
        return read_study_file(_FOLDER / f"{source}.toml")
    if path.is_dir():
        folder = str(path.resolve())
        return replace(_study_file("rts"), network=folder, history=folder)
    if not path.exists() and not path.suffix:
        raise unknown("study", source, BUNDLED)
    return read_study_file(path)


def _system(file: StudyFile) -> System:
    network = read_network(locate(file.network, file.path.parent))
    try:
        return _equip(network, file)
    except InputError as error:
        raise InputError(f"{file.path}: {error}") from None


def _equip(network: Network, file: StudyFile) -> System:
    """Apply the study's reserve offers, and swap generators for the resources that replace them."""
    generators, resources = network.generators.copy(), []

    def generator(name: str, key: str) -> str:
        if name not in generators.index:
            raise unknown("generator", name, generators.index, key)
        return name

    for name, price in file.reserve_price.items():
        generators.loc[generator(name, "reserve_price"), "reserve_price"] = price
    for name in file.no_reserve:
        generators.loc[generator(name, "no_reserve"), "reserve_eligible"] = False
    for entry in map(dict, file.resource):
        if "replaces" in entry:
            old = generators.loc[generator(entry.pop("replaces"), f"Resource {entry['name']}")]
            size = -old.pmin_mw if entry.get("kind") == "load" else old.pmax_mw
            entry = {"bus": old.bus, "capacity_mw": float(size)} | entry
            generators = generators.drop(old.name)
        resources.append(Resource(**entry))
    curves = {
        name: curve for name, curve in network.cost_curves.items() if name in generators.index
    }
    return System(
        replace(network, generators=generators, cost_curves=curves), resources, file.prices
    )


@contextmanager
def _noting() -> Iterator[list[str]]:
    """Keep the text of each DataWarning for the results, and let it through too."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        yield notes
    for each in caught:
        if issubclass(each.category, DataWarning):
            notes.append(str(each.message))
        warnings.warn(each.message, stacklevel=4)
