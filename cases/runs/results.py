"""What a run found, as tables and as a summary."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cases.runs.formatting import (
    PERIOD_HEADINGS,
    as_text,
    format_comparison,
    format_cost_parts,
    format_reliability,
)
from cases.runs.record import RunRecord
from cases.studies.study import Study
from pomodel.errors import listing
from sensitivity.core import Index, as_html
from training import History, Settings, Training, compare
from training.methods.recourse import RECOURSE
from training.migrations import SUMMARY
from training.policy.lacking import lacking_notes
from training.scoring.comparison import FLOOR, gaps, solved_by_all

WORST_PERIODS = 5

_SUCCESS_KEYS = {"selection": "trained", "calibration": "certified"}
"""For each stage that a policy's details record, the entry that says whether it succeeded."""


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """What `run_study` found. Printing it shows the comparison of the methods.

    Attributes:
        study: The study that was run.
        settings: The settings of the run, with the study's defaults filled in.
        trainings: Each method's `Training`, which has its `policy`. After a run in folds, these are
            fitted on the whole history: they are the ones to use, and were not tested. The method
            "stochastic" has none.
        outcomes: Each method's costs in each test context, as `training.evaluate` gives them. After
            a run in folds, they pool the tests of all folds.
        yardstick: The same for the stochastic program, with its `lower_bound`, indexed by position
            among the test contexts; None if it was not solved.
        folds: The trainings of each fold; empty unless the run was in folds.
    """

    study: Study
    settings: Settings
    trainings: Mapping[str, Training]
    outcomes: Mapping[str, pd.DataFrame]
    yardstick: pd.DataFrame | None
    _record: RunRecord
    folds: Sequence[Mapping[str, Training]] = ()

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each method, with its mean test costs in $/h, as in `training.compare`.

        With a yardstick, `gap` is the share by which a method costs more on the same contexts, and
        `gap_low` to `gap_high` is its 95% interval. The gap is to the program's lower bound if the
        true errors are known, and otherwise to its cost. Under redispatch, `energy_not_served_mwh`
        and `energy_spilled_mwh` are totals over the tested periods.
        """
        blocks = self.study.test_blocks()
        table = compare(self.outcomes, blocks)
        if is_redispatched(table):
            hours = solved_by_all(self.outcomes).sum() * _hours_per_period(self.study.test)
            table = table.assign(
                energy_not_served_mwh=hours * table.shed_mw,
                energy_spilled_mwh=hours * table.spill_mw,
            )
        if self.yardstick is None:
            return table
        costs = self.yardstick["operating_cost" if self.study.truth is None else "lower_bound"]
        return table.join(gaps(self.outcomes, costs, blocks))

    def left_out(self, status: str) -> dict[str, dict[str, str]]:
        """The contexts that some method could not solve.

        Args:
            status: "infeasible" for those without a dispatch, or "failed" for solver failures.

        Returns:
            For "train" and for "test", the reason for each such context, by its label.
        """
        train = {}
        test = {}
        for trainings in (*self.folds, self.trainings):
            for training in trainings.values():
                train.update(getattr(training, status))
        for table in self.outcomes.values():
            test.update(table.note[table.status == status].to_dict())
        return {"train": train, "test": test}

    @cached_property
    def warnings(self) -> list[str]:
        """What a reader of the figures should know, such as notes on data or missed targets."""
        notes = [*self.study.notes, *self._left_out_notes()]
        for training in self.trainings.values():
            lacking = lacking_notes(training.policy.features, self.study.test)
            notes += [note for note in lacking if note not in notes]
        for method, note in _stage_notes(self.trainings, succeeded=False):
            notes.append(f"{method}: {note}")
        for number, trainings in enumerate(self.folds):
            for method, note in _stage_notes(trainings, succeeded=False):
                notes.append(f"{method}, fold {number}: {note}")
        return notes + self._solver_notes()

    @property
    def calibrations(self) -> dict[str, dict[str, Any]]:
        """What calibration found, for each method that had one.

        Among the entries are whether the risk target is `certified`, the `rate` of exceedance, its
        `upper_bound`, and a `note` in words.
        """
        return details_by_method(self.trainings, "calibration")

    @property
    def planning(self) -> Mapping[str, Any]:
        """The system's `horizon`, `mip_gap` and so on; empty if each period was planned alone."""
        return self._record.planning or {}

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`: each method's figures, and how to repeat the run."""
        solved = solved_by_all(self.outcomes)
        return {
            **SUMMARY.header,
            **self._record.to_dict(),
            "methods": {method: self._method_summary(method, solved) for method in self.outcomes},
            "yardstick": self._yardstick_summary(),
            "train_contexts": len(self.study.train),
            "test_contexts": int(solved.sum()),
            "infeasible_contexts": self.left_out("infeasible"),
            "failed_contexts": self.left_out("failed"),
            "warnings": self.warnings,
        }

    def _method_summary(self, method: str, solved: Any) -> dict[str, Any]:
        entry = _row_to_json(self.table.loc[method])
        entry["fallbacks"] = self._count_fallbacks(method)
        outcomes = self.outcomes[method][solved]
        if is_redispatched(outcomes):
            worst = worst_periods(outcomes).reset_index()
            entry["worst_periods"] = [_row_to_json(row) for _, row in worst.iterrows()]
        if self.folds:
            entry["by_fold"] = fold_means(outcomes).reset_index().to_dict("records")
        training = self.trainings.get(method)
        if training is None:
            return entry
        for name in ("selection", "calibration", "information"):
            if name in training.policy.details:
                entry[name] = training.policy.details[name]
        if training.loss is not None:
            entry["train_seconds"] = training.seconds
            entry["train_samples"] = training.samples
        return entry

    def _yardstick_summary(self) -> dict[str, Any] | None:
        if self.yardstick is None:
            return None
        solved = self.yardstick[self.yardstick.status == "solved"]
        if solved.empty:
            return None
        means = solved[["operating_cost", "exceedance_rate", "lower_bound"]].mean().to_dict()
        return {"contexts": len(solved), "is_bound": self.study.truth is not None, **means}

    def _left_out_notes(self) -> list[str]:
        notes = []
        causes = {"infeasible": "no feasible dispatch", "failed": "a solver failure"}
        for status, cause in causes.items():
            for part, reasons in self.left_out(status).items():
                if reasons:
                    first_reason = next(iter(reasons.values()))
                    notes.append(
                        f"Left out for {cause}: {len(reasons):,} of the {part} contexts "
                        f"({listing(reasons, 5)}). {first_reason}"
                    )
        return notes

    def _solver_notes(self) -> list[str]:
        notes = []
        failed = 0 if self.yardstick is None else (self.yardstick.status == "failed").sum()
        if failed:
            notes.append(
                f"The stochastic program failed in {failed} contexts; gaps leave them out."
            )
        for method, table in self.outcomes.items():
            timed_out = int(table.timed_out.sum()) if "timed_out" in table else 0
            if timed_out:
                notes.append(
                    f"{method}: the search for a commitment ran out of time in {timed_out:,} test "
                    "periods, which have the best plan that it found."
                )
        fallbacks = sum(self._count_fallbacks(method) for method in self.trainings)
        if fallbacks:
            notes.append(f"A fallback method passed the KKT check in {fallbacks:,} of the solves.")
        return notes

    def _count_fallbacks(self, method: str) -> int:
        """How many of a method's solves, in training and in the test, needed a fallback solver."""
        table = self.outcomes[method]
        count = int(((table.status == "solved") & (table.note != "")).sum())
        for trainings in (*self.folds, self.trainings):
            if method in trainings:
                count += trainings[method].fallbacks
        return count

    def _title(self) -> str:
        count = int(solved_by_all(self.outcomes).sum())
        title = f"{self.study.name}: means over {count:,} test contexts"
        if self.folds:
            title += f" in {len(self.folds)} folds"
        if is_redispatched(self.table):
            title += ", with redispatch on AC" if self._record.ac else ", with redispatch"
        return title

    def _repr_html_(self) -> str:
        return as_html([self._title(), *self.warnings], [format_comparison(self.table)])

    def __repr__(self) -> str:
        lines = [self._title(), as_text(format_comparison(self.table))]
        if is_redispatched(self.table):
            lines += ["", "Cost by part, in $/h:", as_text(format_cost_parts(self.table))]
            lines += ["", as_text(format_reliability(self.table)), ""]
        lines += foresight_sentences(self)
        yardstick = self._yardstick_summary()
        if yardstick is not None:
            what = yardstick_name(self)
            lines.append(f"The gap is to {what}, on {yardstick['contexts']:,} of those contexts.")
        lines += mip_gap_sentences(self)
        lines += information_sentences(self)
        for method, note in _stage_notes(self.trainings, succeeded=True):  # The rest are warnings.
            lines.append(f"{method}: {note}")
        return "\n".join(lines).rstrip()


def run_record(results: Results) -> RunRecord:
    """What the run of these results began with."""
    return results._record


def ranking(results: Results) -> list[str]:
    """The methods from the best to the worst, by their cost.

    Under a risk target, they are first ranked by how far they miss it. p-cond is given the true
    distribution, which nobody has, so it comes last.
    """
    table = results.table

    def rank(method: str) -> tuple[bool, float, float]:
        miss = 0.0
        if results.settings.objective == "chance":
            miss = max(table.exceedance_rate[method] - results.settings.risk, 0.0)
        return method == "p-cond", miss, table.operating_cost[method]

    return sorted(table.index, key=rank)


def is_redispatched(table: pd.DataFrame) -> bool:
    """Whether a table of outcomes, or of their means, has the figures of a redispatch."""
    return "shed_mw" in table


def worst_periods(outcomes: pd.DataFrame) -> pd.DataFrame:
    """The periods that cost the most beyond perfect foresight, or else the most of all."""
    excess = outcomes.operating_cost - outcomes.get(FLOOR, 0)
    rows = excess.reset_index(drop=True).nlargest(WORST_PERIODS).index
    return outcomes.iloc[rows].filter(list(PERIOD_HEADINGS))


def fold_means(outcomes: pd.DataFrame) -> pd.DataFrame:
    """A method's mean cost and rate of exceedance in each fold."""
    return outcomes.groupby("fold")[["operating_cost", "exceedance_rate"]].mean()


def details_by_method(trainings: Mapping[str, Training], key: str) -> dict[str, dict[str, Any]]:
    """One entry of the policies' details, such as "calibration", for each method that has it."""
    return {
        method: training.policy.details[key]
        for method, training in trainings.items()
        if key in training.policy.details
    }


def yardstick_rows(test_contexts: int, count: int) -> Index:
    """The positions of the test contexts that the stochastic program is solved for."""
    return np.linspace(0, test_contexts - 1, count).astype(int)


def yardstick_name(results: Results) -> str:
    """In words, what the methods' gaps are measured against."""
    what = "a stochastic program" if results.study.truth is None else "the best possible dispatch"
    return f"{what} {RECOURSE[str(results.settings.recourse)].words}"


def foresight_sentences(results: Results) -> list[str]:
    """The cost with perfect foresight, and how much of the rest the cheapest method saves."""
    table = results.table
    if FLOOR not in table:
        return []
    cost = table[FLOOR].iloc[0]
    text = f"With perfect foresight, which needs no reserve, the cost would be {cost:,.0f} $/h."
    best = table.operating_cost.idxmin()
    rivals = table.drop([best, "p-cond"], errors="ignore").sort_values("operating_cost")
    saved = rivals.iloc[0].get("uncertainty_saved") if len(rivals) else None
    if pd.notna(saved):
        text += "\nWhat lies above that is the cost of uncertainty. "
        text += f"{best} saves {saved:.1%} of that of {rivals.index[0]}."
    return [text]


def mip_gap_sentences(results: Results) -> list[str]:
    """How near to the optimum the tested commitments are known to be."""
    if "mip_gap" not in results.table:
        return []
    means = results.table.mip_gap
    worst = max(table.mip_gap.max() for table in results.outcomes.values())
    return [
        f"By method, the plans are proved to be within {means.min():.2%} to {means.max():.2%} "
        f"of the best on average, and all are within {worst:.2%}. The search ended at a gap of "
        f"{results.planning['mip_gap']:.2%}, or after {results.planning['mip_seconds']:g} s."
    ]


def information_sentences(results: Results) -> list[str]:
    """Which of the information that the history offers is used by the error model."""
    by_method = details_by_method(results.trainings, "information")
    is_used = next(iter(by_method.values()), {})
    used = [what for what in is_used if is_used[what]]
    unused = [what for what in is_used if not is_used[what]]
    sentences = []
    if used:
        sentences.append(f"The error model uses {' and '.join(used)}.")
    if unused:
        sentences.append(f"Cross-validation showed no gain from {' or '.join(unused)}.")
    return sentences


def _stage_notes(trainings: Mapping[str, Training], succeeded: bool) -> list[tuple[str, str]]:
    """The method and the note of each selection or calibration that succeeded, or that did not."""
    notes = []
    for stage, success_key in _SUCCESS_KEYS.items():
        for method, details in details_by_method(trainings, stage).items():
            if bool(details[success_key]) == succeeded:
                notes.append((method, details["note"]))
    return notes


def _hours_per_period(history: History) -> float:
    """The usual step of a history's times, or 1 if it has none."""
    if history.time is None:
        return 1.0
    steps = np.diff(np.unique(history.time.as_unit("s").asi8))
    return float(np.median(steps)) / 3600 if len(steps) else 1.0


def _row_to_json(row: pd.Series) -> dict[str, Any]:
    """A row as a dict, with None in the place of NaN, which JSON lacks."""
    return row.astype(object).where(row.notna(), None).to_dict()
