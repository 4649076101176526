"""Train and evaluate the methods of a study."""

import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from cases import run_folder
from cases.results import Results, save_results
from cases.study import Study
from pomodel import InputError, RobustOPF
from pomodel.files import PathLike
from sensitivity.solvers import Solver, as_solver
from sensitivity.sparse import Array
from training import METHODS, Settings, Training, evaluate, fit, save_policy
from training.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from training.methods import check_method

CHECKPOINT_SECONDS = 1.0


def run_study(
    study: Study,
    methods: Sequence[str] | None = None,
    settings: Settings | None = None,
    *,
    solver: str | Solver = "highs",
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Results:
    """Fit each method (by default, all that apply) and score all on the same test sample.

    With `out`, checkpoints, policies and tables go there as the run proceeds. Earlier results in
    that folder are continued with `resume`, replaced with `overwrite`, and otherwise refused.
    """
    settings, solver = _completed(settings or Settings(seed=study.seed), study), as_solver(solver)
    usable = [method for method in METHODS if method != "p-cond" or study.truth is not None]
    methods = list(dict.fromkeys([methods] if isinstance(methods, str) else methods or usable))
    for method in methods:
        check_method(method, study.truth)
    if resume and out is None:
        raise InputError("To resume a run, give its folder as `out`.")
    record = run_folder.describe(study, settings, solver)
    folder = None if out is None else Path(out)
    if folder is not None:
        run_folder.prepare(folder, record | {"methods": methods}, resume, overwrite)
    opf = RobustOPF(study.system, regularization=study.regularization, solver=solver)
    job = _Job(study, settings, opf, study.test_errors(), folder, progress)
    # The matrices are small: more threads only wait for each other, and change the rounding.
    with threadpool_limits(1):
        done = {method: job.complete(method) for method in methods}
    trainings = {method: each.training for method, each in done.items()}
    results = Results(
        study, settings, trainings, {m: each.outcomes for m, each in done.items()}, record
    )
    if folder is not None:
        save_results(results, folder)
    return results


def _completed(settings: Settings, study: Study) -> Settings:
    """Fill what the caller left open from the study's own [training] table."""
    own = dict(study.training)
    paper_batch_size = own.pop("paper_batch_size", None)
    if settings.preset == "paper" and paper_batch_size:
        own["batch_size"] = paper_batch_size
    return replace(settings, **{k: v for k, v in own.items() if getattr(settings, k) is None})


@dataclass
class _Job:
    study: Study
    settings: Settings
    opf: RobustOPF
    errors: Array
    folder: Path | None
    progress: bool
    saved_at: float = -CHECKPOINT_SECONDS

    def complete(self, method: str) -> Checkpoint:
        """Take a method from wherever its checkpoint left it to its test results."""
        path = self.folder and self.folder / "checkpoints" / f"{method}.json"
        state = load_checkpoint(path) if path and path.exists() else None
        if state is None or not state.fitted:
            state = self._save(
                Checkpoint(self._fit(method, state and state.training, path), True), path
            )
        if self.folder is not None:
            save_policy(state.training.policy, self.folder / "policies" / f"{method}.json")
        if state.outcomes is None:
            with self._bar(f"{method}: test", "context", len(self.study.test)) as bar:
                table = evaluate(
                    self.opf,
                    state.training.policy,
                    self.study.test,
                    self.errors,
                    progress=bar.update,
                )
            state = self._save(state._replace(outcomes=table), path)
        return state

    def _fit(self, method: str, resume: Training | None, path: Path | None) -> Training:
        with self._bar(f"{method}: train", "epoch", None) as bar:

            def after_epoch(run: Training) -> None:
                bar.total = run.planned_epochs
                bar.update(run.epochs - bar.n)
                if time.monotonic() - self.saved_at > CHECKPOINT_SECONDS:
                    self._save(Checkpoint(run), path)

            study = self.study
            return fit(
                method,
                self.opf,
                study.train,
                self.settings,
                truth=study.truth,
                resume=resume,
                after_epoch=after_epoch,
            )

    def _save(self, state: Checkpoint, path: Path | None) -> Checkpoint:
        if path is not None:
            save_checkpoint(state, path)
        self.saved_at = time.monotonic()
        return state

    def _bar(self, title: str, unit: str, total: int | None) -> tqdm:
        # A log file gets a line now and then, not ten redraws a second.
        interval = 0.2 if sys.stderr.isatty() else 15
        return tqdm(
            desc=title,
            unit=unit,
            total=total,
            disable=not self.progress,
            leave=False,
            mininterval=interval,
        )
