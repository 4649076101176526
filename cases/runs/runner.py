"""Train and evaluate the methods of a study."""

import sys
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from cases.runs import run_folder
from cases.runs.results import Results, save_results
from cases.studies.study import Study
from pomodel import InputError, RobustOPF, checks
from pomodel.files import PathLike
from sensitivity.solve.solvers import Solver, as_solver
from sensitivity.sparse import Array
from training import METHODS, Settings, Training, evaluate, fit, save_policy
from training.loop.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from training.methods.registry import PAPER_METHODS, check_method, set_type
from training.methods.selection import choose_error_model
from training.methods.task import Task
from training.scoring.yardstick import evaluate_stochastic
from training.workers import Workers

CHECKPOINT_SECONDS = 1.0
_DRAWING = threading.Lock()  # Seeds may run in threads, and matplotlib is not thread-safe.


def run_study(
    study: Study,
    methods: Sequence[str] | None = None,
    settings: Settings | None = None,
    *,
    solver: str | Solver = "highs",
    workers: Workers | None = None,
    yardstick: int | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Results:
    """Fit each method (by default, all that apply) and score all on the same test sample.

    The stochastic program is solved for `yardstick` test contexts; by default for 50 if the
    errors are synthetic and the system is small, and else for none.

    With `out`, checkpoints, policies and tables go there as the run proceeds. Earlier results in
    that folder are continued with `resume`, replaced with `overwrite`, and otherwise refused.
    """
    settings, solver = _completed(settings or Settings(seed=study.seed), study), as_solver(solver)
    offered = PAPER_METHODS if settings.preset == "paper" else METHODS
    usable = [method for method in offered if method != "p-cond" or study.truth is not None]
    methods = list(dict.fromkeys([methods] if isinstance(methods, str) else methods or usable))
    for method in methods:
        check_method(method, study.truth)
    yardstick = _yardstick_size(study, yardstick)
    if resume and out is None:
        raise InputError("To resume a run, give its folder as `out`.")
    record = run_folder.describe(study, settings, solver)
    folder = None if out is None else Path(out)
    if folder is not None:
        run_folder.prepare(
            folder, record | {"methods": methods, "yardstick": yardstick}, resume, overwrite
        )
    job = _Job(study, settings, solver, workers or Workers(), study.test_errors(), folder, progress)
    # The matrices are small: more threads only wait for each other, and change the rounding.
    with threadpool_limits(1):
        done = {method: job.complete(method) for method in methods}
        stochastic = job.yardstick(yardstick) if yardstick else None
    trainings = {method: each.training for method, each in done.items()}
    results = Results(
        study,
        settings,
        trainings,
        {m: each.outcomes for m, each in done.items()},
        stochastic,
        record,
    )
    if folder is not None:
        save_results(results, folder)
        from cases.report import write_report  # Loading matplotlib would slow every command.

        with _DRAWING:
            write_report(results, folder)
    return results


def _yardstick_size(study: Study, asked: int | None) -> int:
    if asked is None:
        rows = len(study.system._providers) + len(study.system._rated)
        asked = 50 if study.truth is not None and rows <= 30 else 0
    return min(checks.whole_number(asked, "yardstick"), len(study.test))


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
    solver: Solver
    workers: Workers
    errors: Array
    folder: Path | None
    progress: bool
    saved_at: float = -CHECKPOINT_SECONDS
    opfs: dict[type, RobustOPF] = field(default_factory=dict)

    def opf(self, method: str) -> RobustOPF:
        kind, study = set_type(method, self.settings), self.study
        if kind not in self.opfs:
            self.opfs[kind] = RobustOPF(
                study.system, set_type=kind, regularization=study.regularization, solver=self.solver
            )
        return self.opfs[kind]

    def yardstick(self, count: int) -> pd.DataFrame:
        """Evenly spread test contexts, by position. With a known truth, it sees the test errors."""
        study, opf = self.study, self.opf("full")
        rows = np.linspace(0, len(study.test) - 1, count).astype(int)
        history, errors = study.test.take(rows), list(self.errors[rows])
        scenarios = errors
        if study.truth is None:
            task, rng = (
                Task("stochastic", opf, study.train, self.settings),
                np.random.default_rng(0),
            )
            sampler = choose_error_model(task).fitted(task)
            scenarios = [sampler(history, row, rng) for row in range(count)]
        with self._bar("stochastic program", "context", count) as bar:
            table = evaluate_stochastic(opf, history, scenarios, errors, self.workers, bar.update)
        return table.reset_index().set_axis(rows)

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
                    self.opf(method),
                    state.training.policy,
                    self.study.test,
                    self.errors,
                    workers=self.workers,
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
                self.opf(method),
                study.train,
                self.settings,
                truth=study.truth,
                resume=resume,
                workers=self.workers,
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
