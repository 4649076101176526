"""Open the folder of a finished run as `Results`. Nothing is solved."""

import io
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from cases.runs.digests import data_digest, periods_digest
from cases.runs.folds import in_folds
from cases.runs.job import checkpoint_path
from cases.runs.record import RunRecord
from cases.runs.results import Results, yardstick_rows
from cases.studies.loading import load_study
from cases.studies.study import STOCHASTIC, Study
from cases.studies.study_file import BUNDLED
from pomodel import DataWarning, InputError
from pomodel.checks import set_frozen
from pomodel.files import PathLike, read_text
from pomodel.validation import validate
from training import Settings, Training
from training.loop.checkpoint import load_checkpoint
from training.migrations import SUMMARY, align_for_opening
from training.policy.own_maps import MapFactory
from training.scoring.outcomes import with_numbers

_MAX_TABLE_MB = 2000


class _AbsentStudy:
    """Stands for a study that cannot be loaded again. The stored tables do not need it."""

    def __init__(self, summary: dict[str, Any], reason: str) -> None:
        self.name = summary["study"]
        # Results ask only whether there is a true distribution, to word the gap.
        self.truth = (summary["yardstick"] or {}).get("is_bound") or None
        self._reason = reason

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise InputError(f"{self._reason} Give the study, as in load_results(folder, study).")


def load_results(
    folder: PathLike,
    study: Study | None = None,
    *,
    kinds: Iterable[type] = (),
    map: MapFactory | None = None,
) -> Results:
    """Open the results of a run, for `cases.plots` or for your own analysis.

    Args:
        folder: The folder that `pomodel run` or `run_study` has written.
        study: The study that was run. By default it is read from its files again. If those have
            moved or changed, all but `results.study` can still be used.
        kinds: Your own map, shape and loss classes, if the run used any.
        map: The function that `Settings.map` was given, if any, as for `load_policy`.

    Examples:
        ```python
        run_study(synthetic_study(system, Synthetic(test=10)), "percentile", yardstick=0, out="run")
        plots.cost_parts(load_results("run"))
        ```
    """
    folder = Path(folder)
    if not (folder / "summary.json").exists():
        raise InputError(f"{folder} holds no finished run: it has no summary.json.")
    summary = SUMMARY.read(folder / "summary.json")
    if "seeds" in summary:
        raise InputError(f"{folder} has a run for each seed. Open one of its folders seed-N.")
    try:
        return _read_results(folder, summary, study, list(kinds), map)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"The tables in {folder} are damaged: {error!r}.") from None


def _read_results(
    folder: Path,
    summary: dict[str, Any],
    given: Study | None,
    kinds: list[type],
    factory: MapFactory | None,
) -> Results:
    # Under these two keys, a summary has figures where a record has the user's choices.
    entries = summary | {"methods": None, "yardstick": None}
    record: RunRecord = validate(RunRecord, entries, f"{folder / 'summary.json'} is damaged")

    study: Any
    try:
        study = _study_of_run(folder, record, given)
    except InputError as error:
        if given is not None:
            raise
        study = _AbsentStudy(summary, str(error))

    def read_trainings(split: Path) -> dict[str, Training]:
        trainings = {}
        for method in summary["methods"]:
            path = checkpoint_path(split, method)
            if method != STOCHASTIC or path.exists():
                trainings[method] = load_checkpoint(path, lambda: kinds, factory).training
        return trainings

    outcomes = {}
    for method, table in _read_table(folder / "contexts.csv").groupby("method", sort=False):
        outcomes[str(method)] = with_numbers(table.drop(columns="method").set_index("context"))
    yardstick = None
    if (folder / "yardstick.csv").exists():
        yardstick = _read_table(folder / "yardstick.csv")
        test_contexts = len(next(iter(outcomes.values())))
        yardstick = yardstick.set_axis(yardstick_rows(test_contexts, len(yardstick)))
    results = Results(
        study=study,
        settings=Settings(**record.settings),
        trainings=read_trainings(folder),
        outcomes=outcomes,
        yardstick=yardstick,
        _record=record,
        folds=[read_trainings(folder / f"fold-{number}") for number in range(record.folds or 0)],
    )
    # These two cached properties would need the study, so they are filled with what was stored.
    methods = _read_table(folder / "methods.csv").set_index("method")
    set_frozen(results, table=methods, warnings=summary["warnings"])
    return results


def _read_table(path: Path) -> pd.DataFrame:
    text_columns = dict.fromkeys(("method", "context", "status", "note"), str)
    return pd.read_csv(io.StringIO(read_text(path, _MAX_TABLE_MB)), converters=text_columns)


def _study_of_run(folder: Path, record: RunRecord, given: Study | None) -> Study:
    """The given study, or else the one in the run's files, if its data are those of the run."""
    study = given or _reload_study(folder, record)
    if record.folds:
        study, _ = in_folds(study, record.folds)
    digests = {"data_sha256": data_digest(study), "periods_sha256": periods_digest(study)}
    today = {"inputs": study.inputs, **digests}
    saved = align_for_opening(record.to_dict(), today, is_reread=given is None)
    if any(saved[key] != digests[key] for key in digests):
        raise InputError(f"The study's data are not those of the run in {folder}.")
    return study


def _reload_study(folder: Path, record: RunRecord) -> Study:
    if "study" not in record.inputs:
        raise InputError(f"The study of the run in {folder} was made in Python.")
    source = record.inputs["study"]["file"]
    if source not in BUNDLED:
        # A relative path counts from where the run was started, which is mostly above its folder.
        places = [base / source for base in (*folder.resolve().parents, Path())]
        source = next((path for path in places if path.exists()), source)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The run has them.
        return load_study(source, record.seed, **record.grid_options)
