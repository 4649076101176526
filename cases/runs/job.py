"""Take each method of one study from wherever its checkpoint left it to its test results."""

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pandas as pd

from cases.histories.source import as_table
from cases.runs.own import OPFs, Own, OwnMethod, Saved
from cases.runs.progress import Phase
from cases.studies.study import STOCHASTIC, Study
from sensitivity.sparse import Array, Index
from training import Rule, Settings, Training, Workers, save_policy
from training.loop.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from training.methods.baselines import Baselines
from training.methods.quantiles import conditional
from training.methods.registry import Method, built_in, fitted
from training.methods.rules import by_rule
from training.methods.task import Task
from training.policy.policy import also_trained_on, check_opf
from training.recourse import RECOURSE
from training.scoring.evaluation import score_sets
from training.scoring.outcomes import RealTime
from training.scoring.yardstick import evaluate_stochastic, perfect_foresight

CHECKPOINT_SECONDS = 3.0
FORESEEN_ERRORS = 8
"""A run that redispatches nothing else solves perfect foresight for so many errors of a context."""

TESTED_ON_AC = 24
"""About so many of a test context's errors are solved on AC. They are a weighted sample."""


@dataclass
class Job:
    study: Study
    settings: Settings
    opfs: OPFs
    workers: Workers
    folder: Path | None
    progress: bool
    lanes: int = 1
    title: str = ""

    def __post_init__(self) -> None:
        self._shared: dict[Any, Any] = {}
        self._saved_at: dict[str, float] = {}

    @cached_property
    def errors(self) -> Array:
        return self.study.test_errors()

    @property
    def real_time(self) -> RealTime:
        """A run on a real history also shows what its dispatches would really cost."""
        usual = RECOURSE[self.opfs.first.recourse].real_time
        if self.study.system.ac:
            return usual._replace(scenarios=TESTED_ON_AC)
        return usual._replace(redispatch=usual.redispatch or self.study.truth is None)

    def fitted(self, name: str, function: OwnMethod | Rule | None) -> Checkpoint:
        """Fit the method unless its checkpoint has done so, and save its policy."""
        path, task, state = self._checkpoint_path(name), self._task(name), None
        own = Own(function) if callable(function) else None
        ours = partial(by_rule, function) if isinstance(function, Rule) else built_in
        if path is not None and path.exists():
            factory = self.settings.map if callable(self.settings.map) and not own else None
            state = load_checkpoint(path, partial(own.kinds, task) if own else tuple, factory)
        if state is None or not state.fitted:
            run = self._fit(own or ours, replace(task, resume=state.training if state else None))
            if not isinstance(function, Saved):
                run.policy = also_trained_on(run.policy, task.history)
            if self.study.sources:  # So that the policy alone can read tomorrow's files.
                run.policy = run.policy.with_details(sources=[*map(as_table, self.study.sources)])
            state = self._save(name, Checkpoint(run, fitted=True))
        if self.folder is not None:
            save_policy(state.training.policy, self.folder / "policies" / f"{name}.json")
        return state

    def tested(self, method: str, own: OwnMethod | Rule | None) -> Checkpoint:
        state, real_time = self.fitted(method, own), self.real_time
        if state.outcomes is not None:
            return state
        policy, test = state.training.policy, self.study.test
        opf = self.opfs.of(policy)
        check_opf(policy, opf)
        with self._bar(f"Testing {method}", "context", len(test)) as bar:
            sets, samples = policy.sets(test), [self.errors]
            (table,) = score_sets(opf, sets, test, samples, real_time, self.workers, bar.update)
        return self._save(method, state._replace(outcomes=table))

    def floor(self) -> Array | None:
        """Each test context's cost with perfect foresight."""
        test = self.study.test
        errors = self.errors if self.real_time.redispatch else self.errors[:, :FORESEEN_ERRORS]
        opf, scenarios = self.opfs.first, self.real_time.scenarios
        with self._bar("Perfect foresight", "context", len(test)) as bar:
            return perfect_foresight(opf, test, errors, self.workers, bar.update, scenarios)

    def stochastic(self, rows: Index, knows_errors: bool) -> pd.DataFrame:
        """For the test contexts at these positions. It plans for their errors, or the model's."""
        history, errors = self.study.test.take(rows), list(self.errors[rows])
        scenarios, opf = errors, self.opfs.first
        with self._bar("The stochastic program", "context", len(rows)) as bar:
            if not knows_errors:
                sampler = Baselines(self._task(STOCHASTIC)).sampler
                scenarios = list(conditional(sampler, history, len(rows)).errors)
            return evaluate_stochastic(opf, history, scenarios, errors, self.workers, bar.update)

    def _task(self, method: str) -> Task:
        task = Task(method, self.opfs.first, self.study.train, self.settings, self.workers)
        task = replace(task, opfs=self.opfs, may_deploy=not self.opfs.is_own)
        return replace(task, truth=self.study.truth, shared=self._shared)

    def _fit(self, method: Method, task: Task) -> Training:
        with self._bar(f"Fitting {task.method}", "epoch", None) as bar:

            def after_epoch(run: Training) -> None:
                bar.total, bar.done = run.planned_epochs, run.epochs
                saved_at = self._saved_at.get(task.method, -math.inf)
                if time.monotonic() - saved_at > CHECKPOINT_SECONDS:
                    self._save(task.method, Checkpoint(run))

            return fitted(method, replace(task, after_epoch=after_epoch, announce=bar.announce))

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
