"""Fit and test the methods of a run on one split, each from wherever its checkpoint left it."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cases.histories.source import as_table
from cases.runs.own import Chosen, OPFs, Own, Saved
from cases.runs.progress import Phase
from cases.runs.record import RunRecord
from cases.runs.results import Results
from cases.studies.study import STOCHASTIC, Study
from sensitivity.core import Array, Index
from training import Rule, Settings, Training, Workers, save_policy
from training.lanes import side_by_side
from training.loop.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from training.methods.error_model import error_model_of
from training.methods.on_dc import DC_METHODS
from training.methods.registry import BASELINES, method_for
from training.methods.task import Method, Task, draw_sample
from training.policy.policy import also_trained_on, check_opf, checked_history, sets_of
from training.scoring.bounds import evaluate_stochastic, perfect_foresight
from training.scoring.comparison import FLOOR
from training.scoring.evaluation import Scorer
from training.scoring.outcomes import RealTime

CHECKPOINT_SECONDS = 3.0
FORESEEN_ERRORS = 8
"""A run that redispatches nothing else solves perfect foresight for so many errors of a context."""

TESTED_ON_AC = 24
"""About so many of a test context's errors are solved on AC. They are a weighted sample."""

_SHARING_BASELINES = (*BASELINES, *DC_METHODS, "prescribed")
"""`prescribed` goes on from the tuned baselines, so these run one after the other."""


@dataclass
class Job:
    """The work on one study's split. Without a `folder`, nothing is saved.

    Up to `threads` methods run side by side. The `title` begins each line of progress.
    """

    study: Study
    methods: Chosen
    settings: Settings
    opfs: OPFs
    workers: Workers
    folder: Path | None
    progress: bool
    threads: int = 1
    title: str = ""
    _shared: dict[Any, Any] = field(default_factory=dict, init=False)
    _saved_at: dict[str, float] = field(default_factory=dict, init=False)

    @property
    def policy_methods(self) -> list[str]:
        """The names of the methods that fit a policy, which the stochastic program does not."""
        return [name for name, own in self.methods.items() if name != STOCHASTIC or own]

    def run(self, yardstick_rows: Index, record: RunRecord) -> Results:
        """Fit and test every method, and solve the stochastic program for some test periods."""
        finished: dict[str, Checkpoint] = {}
        work: list[Callable[[], Any]] = []
        for names in self._lanes():
            work.append(partial(self._fit_and_test, names, finished))
        if self.study.truth is None:  # The stochastic program then needs the methods' error model.
            side_by_side(work, self.threads)
            work.clear()
        work.append(self._perfect_foresight_costs)
        work.append(partial(self._stochastic_bound, yardstick_rows))
        *_, foresight, yardstick = side_by_side(work, self.threads)
        outcomes: dict[str, Any] = {}
        for name in self.methods:
            if name in finished:
                outcomes[name] = finished[name].outcomes
            else:
                table = self._solve_stochastic(np.arange(len(self.study.test)), knows_errors=False)
                outcomes[name] = table.drop(columns="lower_bound")
        if foresight is not None:
            outcomes = {
                name: table.assign(**{FLOOR: foresight}) for name, table in outcomes.items()
            }
        trainings = {name: finished[name].training for name in self.policy_methods}
        return Results(self.study, self.settings, trainings, outcomes, yardstick, record)

    def fit(self, name: str) -> Checkpoint:
        """Fit a method unless its checkpoint has done so, and save its policy."""
        task = self._task(name)
        method = self._method(name)
        checkpoint = self._load_checkpoint(method, task)
        if checkpoint is None or not checkpoint.fitted:
            resume = None if checkpoint is None else checkpoint.training
            training = self._train(method, replace(task, resume=resume))
            if not isinstance(self.methods[name], Saved):
                training.policy = also_trained_on(training.policy, task.history)
            if self.study.sources:  # With these, the policy alone can read tomorrow's files.
                sources = [as_table(source) for source in self.study.sources]
                training.policy = training.policy.with_details(sources=sources)
            checkpoint = Checkpoint(training, fitted=True)
            self._save_checkpoint(name, checkpoint)
        if self.folder is not None:
            save_policy(checkpoint.training.policy, self.folder / "policies" / f"{name}.json")
        return checkpoint

    def _lanes(self) -> list[list[str]]:
        """Group the methods, so that no group uses what another finds."""
        names = self.policy_methods
        in_order = [name for name in names if name in _SHARING_BASELINES or self.threads == 1]
        return [in_order] + [[name] for name in names if name not in in_order]

    def _fit_and_test(self, names: Sequence[str], finished: dict[str, Checkpoint]) -> None:
        for name in names:
            finished[name] = self._test(name, self.fit(name))

    def _method(self, name: str) -> Method:
        own = self.methods[name]
        if own is None or isinstance(own, Rule):
            return method_for(own or name)
        return Own(own)

    def _task(self, name: str) -> Task:
        return Task(
            name,
            self.opfs.first,
            self.study.train,
            self.settings,
            self.workers,
            opfs=self.opfs,
            is_our_opf=not self.opfs.is_own,
            truth=self.study.truth,
            shared=self._shared,
        )

    def _train(self, method: Method, task: Task) -> Training:
        with self._phase(f"Fitting {task.method}", "epoch", None) as phase:

            def after_epoch(training: Training) -> None:
                phase.total = training.planned_epochs
                phase.done = training.epochs
                saved_at = self._saved_at.get(task.method, -math.inf)
                if time.monotonic() - saved_at > CHECKPOINT_SECONDS:
                    self._save_checkpoint(task.method, Checkpoint(training))

            return method.fit(replace(task, after_epoch=after_epoch, announce=phase.announce))

    def _test(self, name: str, checkpoint: Checkpoint) -> Checkpoint:
        """Score a fitted method on the test periods, unless its checkpoint has the outcomes."""
        if checkpoint.outcomes is not None:
            return checkpoint
        policy = checkpoint.training.policy
        test = self.study.test
        opf = self.opfs.of(policy)
        check_opf(policy, opf)
        with self._phase(f"Testing {name}", "context", len(test)) as phase:
            sets = sets_of(policy, checked_history(policy, test))
            scorer = Scorer(opf, self._real_time, self.workers, phase.update)
            (outcomes,) = scorer.score(sets, test, [self._test_errors]).tables
        checkpoint = checkpoint._replace(outcomes=outcomes)
        self._save_checkpoint(name, checkpoint)
        return checkpoint

    def _perfect_foresight_costs(self) -> Array | None:
        test = self.study.test
        errors = self._test_errors
        if not self._real_time.redispatch:
            errors = errors[:, :FORESEEN_ERRORS]
        with self._phase("Perfect foresight", "context", len(test)) as phase:
            return perfect_foresight(
                self.opfs.first, test, errors, self.workers, phase.update, self._real_time.scenarios
            )

    def _stochastic_bound(self, rows: Index) -> pd.DataFrame | None:
        if not len(rows):
            return None
        table = self._solve_stochastic(rows, knows_errors=self.study.truth is not None)
        return table.reset_index().set_axis(rows)

    def _solve_stochastic(self, rows: Index, knows_errors: bool) -> pd.DataFrame:
        """Score the stochastic program on the test periods at these positions.

        It plans for the very errors that it is scored on if it knows them, and otherwise for those
        of the baselines' error model.
        """
        history = self.study.test.take(rows)
        errors = list(self._test_errors[rows])
        with self._phase("The stochastic program", "context", len(rows)) as phase:
            if knows_errors:
                scenarios = errors
            else:
                sampler = error_model_of(self._task(STOCHASTIC)).sampler
                scenarios = list(draw_sample(sampler, history, len(rows)).errors)
            return evaluate_stochastic(
                self.opfs.first, history, scenarios, errors, self.workers, phase.update
            )

    @cached_property
    def _test_errors(self) -> Array:
        return self.study.test_errors()

    @property
    def _real_time(self) -> RealTime:
        """How plans are operated in the test. On a real history, they are also redispatched."""
        usual = RealTime.of(self.opfs.first.recourse)
        if self.study.system.ac:
            return usual._replace(scenarios=TESTED_ON_AC)
        return usual._replace(redispatch=usual.redispatch or self.study.truth is None)

    def _load_checkpoint(self, method: Method, task: Task) -> Checkpoint | None:
        if self.folder is None:
            return None
        path = checkpoint_path(self.folder, task.method)
        if not path.exists():
            return None
        if isinstance(method, Own):
            return load_checkpoint(path, partial(method.kinds, task))
        return load_checkpoint(path, map=self.settings.map if callable(self.settings.map) else None)

    def _save_checkpoint(self, name: str, checkpoint: Checkpoint) -> None:
        if self.folder is not None:
            save_checkpoint(checkpoint, checkpoint_path(self.folder, name))
        self._saved_at[name] = time.monotonic()

    def _phase(self, title: str, unit: str, total: int | None) -> Phase:
        return Phase(self.title + title, unit, total, self.progress)


def checkpoint_path(folder: Path, method: str) -> Path:
    return folder / "checkpoints" / f"{method}.json"
