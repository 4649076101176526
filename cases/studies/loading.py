"""Load a study from its file: build its system, read its history, and split that."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from cases.histories.reader import Reading, history_of, request_for, wanted_for
from cases.histories.source import Source, as_sources, files_of
from cases.studies.rts import rts_history
from cases.studies.sources import locate, sha256
from cases.studies.study import Study, history_study
from cases.studies.study_file import StudyFile, is_network, open_study_file
from cases.studies.synthetic import synthetic_study
from cases.studies.systems import build_bare_system, build_system
from pomodel import DataWarning, InputError, Network, System, checks
from pomodel.errors import listing, warn
from pomodel.files import PathLike
from training import Rule
from training.methods.rules import check_columns, columns_of


def load_study(
    source: PathLike,
    seed: int = 0,
    *,
    contingencies: Sequence[str] | str | None = None,
    dc_lines: bool | None = None,
    angle_limits: bool | None = None,
    global_constraints: str | None = None,
    snapshot: Any = None,
    scenario: str | None = None,
    horizon: int | None = None,
    generator_outages: Sequence[str] | str | None = None,
    mip_gap: float | None = None,
    mip_seconds: float | None = None,
    ac: bool | None = None,
) -> Study:
    """Read a study, with its network and its history.

    Args:
        source: The path of a study file, or a bundled study: "case5", "case5-b", "case2000",
            "rts" or "rts-day". An RTS-GMLC folder gives "rts" on the data in that folder.
        seed: The seed of any made-up data. It becomes the study's `seed`.
        contingencies: The outages to secure against, as for `System`. By default, this option and
            the following ones are as the study file has them.
        dc_lines: Whether to read the network's DC lines, as for `read_network`.
        angle_limits: Whether to read its limits on angle differences, as for `read_network`.
        global_constraints: "ignore" leaves out those of a PyPSA network.
        snapshot: The snapshot of a PyPSA network to use in all periods.
        scenario: The scenario to read, of a network file that has several.
        horizon: The number of periods that are planned together.
        generator_outages: The generators whose loss is secured against, as for `System`.
        mip_gap: The relative gap at which the search for a commitment ends.
        mip_seconds: The time that it may take for each horizon.
        ac: Whether plans and real time follow AC physics, as for `System` and `read_network`.

    Raises:
        InputError: A file cannot be used. The message names the cause.

    Examples:
        ```python
        study = load_study("case5")
        print(study.system.resources, study.train, study.test)
        ```
    """
    grid = grid_options(
        contingencies=contingencies,
        dc_lines=dc_lines,
        angle_limits=angle_limits,
        global_constraints=global_constraints,
        snapshot=snapshot,
        scenario=scenario,
        horizon=horizon,
        generator_outages=generator_outages,
        mip_gap=mip_gap,
        mip_seconds=mip_seconds,
        ac=ac,
    )
    seed = checks.whole_number(seed, "seed")
    file = replace(open_study_file(source), **grid)
    with collect_notes() as notes:
        system = build_system(file)
        reading = read_study_history(file, system)
        study = build_study(file, system, reading, seed)
    inputs = _hash_inputs(str(source), file)
    if grid:
        inputs["network"]["options"] = grid
    return replace(study, inputs=inputs, notes=tuple(notes))


def load_for_seeds(source: PathLike, seeds: Sequence[int], **grid: Any) -> list[Study]:
    """Load a study with each of these seeds. Its network and its history are read once."""
    first = load_study(source, seeds[0], **grid)
    studies = [first]
    for seed in seeds[1:]:
        if first.truth is None:
            studies.append(replace(first, seed=seed))
        else:
            study = build_study(open_study_file(source), first.system, None, seed)
            studies.append(replace(study, inputs=first.inputs, notes=first.notes))
    return studies


def load_system(source: PathLike, **grid: Any) -> tuple[System, float]:
    """The system of a study or a bare network, and its regularisation. No history is read."""
    if is_network(source):
        return build_bare_system(locate(str(source)), **grid), 0.0
    file = replace(open_study_file(source), **grid)
    return build_system(file), file.regularization


def grid_options(**options: Any) -> dict[str, Any]:
    """The options that replace keys of a study file, in a form that JSON can hold."""
    given = {key: value for key, value in options.items() if value is not None}
    for key in ("contingencies", "generator_outages"):
        names = given.get(key)
        if isinstance(names, Iterable) and not isinstance(names, str):
            given[key] = [str(name) for name in names]
    if "snapshot" in given and not isinstance(given["snapshot"], int):
        given["snapshot"] = str(given["snapshot"])
    return given


def build_study(file: StudyFile, system: System, reading: Reading | None, seed: int) -> Study:
    """Make the study of a file, on the history that was read or else on synthetic data."""
    if reading is None:
        study = synthetic_study(system, file.synthetic, seed=seed, name=file.name)
    else:
        study = history_study(system, reading.history, file.split, name=file.name)
        study = replace(study, sources=tuple(sources_for_contexts(file, reading.sources)))
    for rule in file.rule:
        check_columns(rule, study.train, system)
    training = dict(file.training)
    if file.recourse is not None:
        training["recourse"] = file.recourse
    if file.lead_hours is not None:
        training["lead_hours"] = file.lead_hours
    return replace(
        study,
        seed=seed,
        regularization=file.regularization,
        training=training,
        rules=tuple(file.rule),
    )


def read_study_history(file: StudyFile, system: System) -> Reading | None:
    """Read the history that a study file names. A synthetic study has none."""
    if file.history is None:
        return None
    _warn_if_demand_is_net(system.network)
    sources = _history_sources(file)
    if isinstance(file.history, str) and Path(sources[0].file).is_dir():
        sources = [replace(sources[0], file=rts_history(sources[0].file, file.real_units))]
    # A rule may use any column of the files, which is then read as a covariate.
    wanted = wanted_for(request_for(system, file.covariates, None), ("forecast", "actual"))
    rule_of_column: dict[str, Rule] = {}
    for rule in file.rule:
        rule_of_column |= {name: rule for name in columns_of(rule) if not wanted.includes(name)}
    try:
        request = request_for(system, [*file.covariates, *rule_of_column], None)
        return history_of(sources, request, file.timezone)
    except InputError as error:
        for column, rule in rule_of_column.items():
            if repr(column) in str(error):
                raise InputError(f"Rule {rule.name} uses {column!r}. {error}") from None
        raise


def _warn_if_demand_is_net(network: Network) -> None:
    output_mw = {name: mw for name, (_, mw) in network.embedded.items() if mw}
    if output_mw:
        warn(
            f"The network's demand is net of the {sum(output_mw.values()):,.6g} MW of "
            f"{listing(output_mw)}, so the history's must be too. If such a plant's output is "
            "uncertain, let a resource replace it."
        )


def _history_sources(file: StudyFile) -> list[Source]:
    """The files of a study's history, with their paths resolved and the study's defaults."""
    sources = as_sources(
        file.history,
        day_first=file.day_first,
        decimal=file.decimal,
        sheet=file.sheet,
        timezone=file.timezone,
        missing=file.missing,
    )
    return [replace(source, file=locate(source.file, file.path.parent)) for source in sources]


def sources_for_contexts(file: StudyFile, as_read: Sequence[Source]) -> list[Source]:
    """How to read new files like those of a study's history, or nothing if they need no keys.

    `as_read` are the sources with what reading the history has shown about them.
    """
    if file.history is None:
        return []
    if isinstance(file.history, str):
        return _history_sources(file) if file.timezone or file.missing else []
    return [_with_known_periods(source, as_read) for source in _history_sources(file)]


def _with_known_periods(source: Source, as_read: Sequence[Source]) -> Source:
    """Add the length and the numbering of the periods, which a few new rows may not show."""
    for known in as_read:
        source = replace(source, step_minutes=known.step_minutes or source.step_minutes)
        if source.time and Path(known.name).name == Path(source.name).name:
            (source,) = as_sources(
                source, period_minutes=known.period_minutes, hour_ending=known.hour_ending
            )
    return source


def _hash_inputs(source: str, file: StudyFile) -> dict[str, Any]:
    """The name and the SHA-256 of each input of a study, by its role."""
    inputs = {
        "study": {"file": source, "sha256": sha256(file.path)},
        "network": {"file": file.network, "sha256": sha256(file.network_path)},
    }
    if file.history is not None:
        names = ", ".join(each.name for each in as_sources(file.history))
        paths = [path for each in _history_sources(file) for path in files_of(each)]
        inputs["history"] = {"file": names, "sha256": sha256(*paths)}
    return inputs


@contextmanager
def collect_notes() -> Iterator[list[str]]:
    """Collect the text of each DataWarning in a block. All warnings are shown at its end."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        yield notes
    for warning in caught:
        if issubclass(warning.category, DataWarning):
            notes.append(str(warning.message))
        warnings.warn(warning.message, stacklevel=4)
