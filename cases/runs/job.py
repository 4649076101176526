"""Take each method of one study from wherever its checkpoint left it to its test results."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import pandas as pd

from cases.histories.source import as_table
from cases.runs.own import OPFs, OwnMethod, Plan
from cases.runs.progress import Phase
from cases.studies.study import Study
from sensitivity.sparse import Array, Index
from training import Settings, Training, Workers, save_policy
from training.loop.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from training.methods.baselines import Baselines, Shared
from training.methods.descent import watched
from training.methods.quantiles import conditional
from training.methods.registry import checked_task, fit_task, set_type
from training.methods.task import Task
from training.policy.policy import check_opf
from training.scoring.evaluation import evaluate_sets
from training.scoring.outcomes import Scoring
from training.scoring.yardstick import evaluate_stochastic, perfect_foresight

CHECKPOINT_SECONDS = 3.0


@dataclass
class Job:
    study: Study
    settings: Settings
    opfs: OPFs
    workers: Workers
    folder: Path | None
    progress: bool
    title: str = ""

    def __post_init__(self) -> None:
        self._shared: Shared = {}
        self._saved_at: dict[str, float] = {}

    @cached_property
    def errors(self) -> Array:
        return self.study.test_errors()

    @property
    def scoring(self) -> Scoring:
        """An affine run on a real history also shows what its dispatches would really cost."""
        recourse = self.opfs.first.recourse
        return Scoring(recourse, beside=recourse == "affine" and self.study.truth is None)

    def fitted(self, method: str, own: OwnMethod | None) -> Checkpoint:
        """Fit the method unless its checkpoint has done so, and save its policy."""
        path, plan = self._checkpoint_path(method), None
        if own is not None:
            plan = Plan(method, partial(own, self.opfs.first, self.study.train, self.settings))
        state = None
        if path is not None and path.exists():
            state = load_checkpoint(path, tuple if plan is None else plan.kinds)
        if state is None or not state.fitted:
            run = self._fit(method, plan, None if state is None else state.training)
            if self.study.sources:  # So that the policy alone can read tomorrow's files.
                run.policy = run.policy.with_details(sources=[*map(as_table, self.study.sources)])
            state = self._save(method, Checkpoint(run, fitted=True))
        if self.folder is not None:
            save_policy(state.training.policy, self.folder / "policies" / f"{method}.json")
        return state

    def tested(self, method: str, own: OwnMethod | None) -> Checkpoint:
        state = self.fitted(method, own)
        # A checkpoint of format version 1 has no cost under redispatch, so it is tested again.
        wanted = "redispatch_cost" if self.scoring.beside else "operating_cost"
        if state.outcomes is not None and wanted in state.outcomes:
            return state
        policy, test = state.training.policy, self.study.test
        opf = self.opfs(policy.shape.set_type)
        check_opf(policy, opf)
        with self._bar(f"Testing {method}", "context", len(test)) as bar:
            table = evaluate_sets(
                opf, policy.sets(test), test, self.errors, self.workers, bar.update, self.scoring
            )
        return self._save(method, state._replace(outcomes=table))

    def floor(self) -> Array | None:
        """Each test context's cost with perfect foresight, if the run redispatches at all."""
        if self.scoring == Scoring("affine"):
            return None
        test = self.study.test
        with self._bar("Perfect foresight", "context", len(test)) as bar:
            return perfect_foresight(self.opfs.first, test, self.errors, self.workers, bar.update)

    def yardstick(self, rows: Index) -> pd.DataFrame:
        """The test contexts at these positions. With a known truth, it sees the test errors."""
        study, opf, count = self.study, self.opfs.first, len(rows)
        history, errors = study.test.take(rows), list(self.errors[rows])
        scenarios = errors
        with self._bar("The stochastic program", "context", count) as bar:
            if study.truth is None:
                task = Task("stochastic", opf, study.train, self.settings, self.workers)
                sampler = Baselines(task).sampler
                scenarios = list(conditional(sampler, history, count).errors)
            table = evaluate_stochastic(opf, history, scenarios, errors, self.workers, bar.update)
        return table.reset_index()

    def _fit(self, method: str, plan: Plan | None, resume: Training | None) -> Training:
        with self._bar(f"Fitting {method}", "epoch", None) as bar:

            def after_epoch(run: Training) -> None:
                bar.total, bar.done = run.planned_epochs, run.epochs
                if time.monotonic() - self._saved_at.get(method, -math.inf) > CHECKPOINT_SECONDS:
                    self._save(method, Checkpoint(run))

            if plan is not None:
                return self._follow(plan, resume, after_epoch)
            opf = self.opfs(set_type(method, self.settings))
            task = checked_task(method, opf, self.study.train, self.settings)
            task = replace(
                task, workers=self.workers, after_epoch=after_epoch, announce=bar.announce
            )
            return fit_task(task, self.opfs, self._shared, self.study.truth, resume)

    def _follow(
        self, plan: Plan, resume: Training | None, after_epoch: Callable[[Training], None]
    ) -> Training:
        policy, recipe = plan.parts
        if recipe is None:
            return Training(policy)
        opf, history = self.opfs(policy.shape.set_type), self.study.train
        task = Task(policy.method, opf, history, self.settings, self.workers, after_epoch)
        return watched(task, resume or policy, recipe)

    def _checkpoint_path(self, method: str) -> Path | None:
        return None if self.folder is None else self.folder / "checkpoints" / f"{method}.json"

    def _save(self, method: str, state: Checkpoint) -> Checkpoint:
        path = self._checkpoint_path(method)
        if path is not None:
            save_checkpoint(state, path)
        self._saved_at[method] = time.monotonic()
        return state

    def _bar(self, title: str, unit: str, total: int | None) -> Phase:
        return Phase(self.title + title, unit, total, self.progress)
