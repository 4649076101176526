"""Open the folder of a finished run as `Results`. Nothing is solved."""

import io
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from cases.runs.digests import changed_data, data_digests, edited_files
from cases.runs.folds import in_folds
from cases.runs.results import Results
from cases.studies.loading import BUNDLED, load_study
from cases.studies.study import STOCHASTIC, Study
from pomodel import DataWarning, InputError
from pomodel.files import PathLike, read_text
from training import Settings, Training
from training.loop.checkpoint import load_checkpoint
from training.migrations import SUMMARY
from training.policy.own_maps import MapFactory
from training.scoring.evaluation import with_numbers

_MOST_MB = 2000


class _AbsentStudy:
    """Stands for a study that cannot be loaded again. The stored tables do not need it."""

    def __init__(self, summary: dict[str, Any], reason: str) -> None:
        self.name, self._reason = summary["study"], reason
        self.truth = (summary["yardstick"] or {}).get("is_bound") or None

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
    folder, kinds = Path(folder), list(kinds)
    if not (folder / "summary.json").exists():
        raise InputError(f"{folder} holds no finished run: it has no summary.json.")
    summary = SUMMARY.read(folder / "summary.json")
    if "seeds" in summary:
        raise InputError(f"{folder} has a run for each seed. Open one of its folders seed-N.")

    def trainings(part: Path) -> dict[str, Training]:
        paths = {name: part / "checkpoints" / f"{name}.json" for name in summary["methods"]}
        paths = {k: path for k, path in paths.items() if k != STOCHASTIC or path.exists()}
        return {k: load_checkpoint(path, lambda: kinds, map).training for k, path in paths.items()}

    try:
        by_method = _table(folder / "contexts.csv").groupby("method", sort=False)
        outcomes = {str(name): _outcomes(table) for name, table in by_method}
        has_yardstick = (folder / "yardstick.csv").exists()
        results = Results(
            _study_of(summary, folder, study),
            Settings(**summary["settings"]),
            trainings(folder),
            outcomes,
            _table(folder / "yardstick.csv") if has_yardstick else None,
            {key: value for key, value in summary.items() if key != "methods"},
            [trainings(folder / f"fold-{k}") for k in range(summary.get("folds", 0))],
        )
        table = _table(folder / "methods.csv").set_index("method")
        vars(results).update(table=table, warnings=summary["warnings"])
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"The tables in {folder} are damaged: {error!r}.") from None
    return results


def _table(path: Path) -> pd.DataFrame:
    texts = dict.fromkeys(("method", "context", "status", "note"), str)
    return pd.read_csv(io.StringIO(read_text(path, _MOST_MB)), converters=texts)


def _outcomes(table: pd.DataFrame) -> pd.DataFrame:
    return with_numbers(table.drop(columns="method").set_index("context"))


def _study_of(summary: dict[str, Any], folder: Path, given: Study | None) -> Any:
    try:
        study = given or _loaded(summary, folder)
        study = in_folds(study, summary["folds"])[0] if "folds" in summary else study
        is_edited = given is None and edited_files(summary, study.inputs)
        if is_edited or changed_data(summary, data_digests(study)):
            raise InputError(f"The study's data are not those of the run in {folder}.")
    except InputError as error:
        if given is not None:
            raise
        return _AbsentStudy(summary, str(error))
    return study


def _loaded(summary: dict[str, Any], folder: Path) -> Study:
    """A relative path counts from where the run was started, which is mostly above its folder."""
    if "study" not in summary["inputs"]:
        raise InputError(f"The study of the run in {folder} was made in Python.")
    source = summary["inputs"]["study"]["file"]
    places = [base / source for base in (*folder.resolve().parents, Path())]
    if source not in BUNDLED:
        source = next((path for path in places if path.exists()), source)
    options = summary["inputs"]["network"].get("options", {})
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The run has them.
        return load_study(source, summary["seed"], **options)
