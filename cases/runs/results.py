"""What a run found, as tables and as a summary."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from cases.runs.operation import (
    FLOOR,
    fold_means,
    has_operation,
    hours_per_period,
    with_energies,
    worst_periods,
)
from cases.runs.text import as_text, closing_table, formatted, formatted_operation, formatted_parts
from cases.studies.study import Study
from pomodel.errors import listing
from sensitivity.analyse.display import as_html
from training import Settings, Training, compare
from training.migrations import SUMMARY
from training.policy.lacking import lacking_notes
from training.recourse import RECOURSE
from training.scoring.comparison import gaps, solved_by_all

_SUCCESS = {"selection": "trained", "calibration": "certified"}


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
    _record: Mapping[str, Any]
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
        if has_operation(table):
            periods = solved_by_all(self.outcomes).sum()
            table = with_energies(table, periods * hours_per_period(self.study.test))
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
        train, test = {}, {}
        for trainings in (*self.folds, self.trainings):
            for training in trainings.values():
                train.update(getattr(training, status))
        for table in self.outcomes.values():
            test.update(table.note[table.status == status].to_dict())
        return {"train": train, "test": test}

    @cached_property
    def warnings(self) -> list[str]:
        """What a reader of the figures should know, such as notes on data or missed targets."""
        notes = list(self.study.notes)
        causes = {"infeasible": "no feasible dispatch", "failed": "a solver failure"}
        for status, cause in causes.items():
            for part, contexts in self.left_out(status).items():
                if contexts:
                    notes.append(
                        f"Left out for {cause}: {len(contexts):,} of the {part} contexts "
                        f"({listing(contexts, 5)}). {next(iter(contexts.values()))}"
                    )
        for run in self.trainings.values():
            lacking = lacking_notes(run.policy.features, self.study.test)
            notes += [note for note in lacking if note not in notes]
        notes += [f"{method}: {note}" for method, note in _setbacks(self.trainings)]
        for k, trainings in enumerate(self.folds):
            notes += [f"{method}, fold {k}: {note}" for method, note in _setbacks(trainings)]
        if self.yardstick is not None and (failed := (self.yardstick.status == "failed").sum()):
            notes.append(
                f"The stochastic program failed in {failed} contexts; gaps leave them out."
            )
        for method, table in self.outcomes.items():
            if late := int(table.get("timed_out", pd.Series()).sum()):
                notes.append(
                    f"{method}: the search for a commitment ran out of time in {late:,} test "
                    "periods, which have the best plan that it found."
                )
        if fallbacks := sum(map(self._fallbacks, self.trainings)):
            notes.append(f"A fallback method passed the KKT check in {fallbacks:,} of the solves.")
        return notes

    @property
    def calibrations(self) -> dict[str, dict[str, Any]]:
        """What calibration found, for each method that had one.

        Among the entries are whether the risk target is `certified`, the `rate` of exceedance, its
        `upper_bound`, and a `note` in words.
        """
        return recorded(self.trainings, "calibration")

    @property
    def planning(self) -> Mapping[str, Any]:
        """The system's `horizon`, `mip_gap` and so on; empty if each period was planned alone."""
        return self._record.get("planning", {})

    def _yardstick_summary(self) -> dict[str, Any] | None:
        if self.yardstick is None or not (self.yardstick.status == "solved").any():
            return None
        solved = self.yardstick.query("status == 'solved'")
        figures = solved[["operating_cost", "exceedance_rate", "lower_bound"]].mean().to_dict()
        return {"contexts": len(solved), "is_bound": self.study.truth is not None, **figures}

    def _fallbacks(self, method: str) -> int:
        table = self.outcomes[method]
        in_test = ((table.status == "solved") & (table.note != "")).sum()
        in_training = sum(
            each[method].fallbacks for each in (*self.folds, self.trainings) if method in each
        )
        return in_training + int(in_test)

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`: each method's figures, and how to repeat the run."""
        methods: dict[str, dict[str, Any]] = {}
        solved = solved_by_all(self.outcomes)
        for method in self.outcomes:
            entry = methods[method] = _plain(self.table.loc[method])
            entry["fallbacks"] = self._fallbacks(method)
            outcomes = self.outcomes[method][solved]
            if has_operation(outcomes):
                worst = worst_periods(outcomes).reset_index()
                entry["worst_periods"] = [_plain(row) for _, row in worst.iterrows()]
            if self.folds:
                entry["by_fold"] = fold_means(outcomes).reset_index().to_dict("records")
            if (training := self.trainings.get(method)) is None:
                continue
            for name in ("selection", "calibration", "information"):
                if name in training.policy.details:
                    entry[name] = training.policy.details[name]
            if training.loss is not None:
                entry.update(train_seconds=training.seconds, train_samples=training.samples)
        return {
            **SUMMARY.header,
            **self._record,
            "methods": methods,
            "yardstick": self._yardstick_summary(),
            "train_contexts": len(self.study.train),
            "test_contexts": int(solved.sum()),
            "infeasible_contexts": self.left_out("infeasible"),
            "failed_contexts": self.left_out("failed"),
            "warnings": self.warnings,
        }

    def _repr_html_(self) -> str:
        lines = repr(self).splitlines()
        return as_html([lines[0], *self.warnings], [formatted(self.table)])

    def __repr__(self) -> str:
        table, count = self.table, int(solved_by_all(self.outcomes).sum())
        title = f"{self.study.name}: means over {count:,} test contexts"
        if self.folds:
            title += f" in {len(self.folds)} folds"
        lines = [title, closing_table(table)]
        if has_operation(table):
            lines[0] += ", with redispatch" + (" on AC" if self.study.system.ac else "")
            lines += ["", "Cost by part, in $/h:", as_text(formatted_parts(table))]
            lines += ["", as_text(formatted_operation(table)), ""]
        if FLOOR in table:
            lines.append(floor_sentence(self))
        if yardstick := self._yardstick_summary():
            what = yardstick_name(self)
            lines.append(f"The gap is to {what}, on {yardstick['contexts']:,} of those contexts.")
        lines += search_sentences(self) + information_sentences(self)
        for name, success in _SUCCESS.items():  # The others are warnings.
            records = recorded(self.trainings, name).items()
            lines += [f"{method}: {each['note']}" for method, each in records if each[success]]
        return "\n".join(lines).rstrip()


def ranking(results: Results) -> list[str]:
    """By cost; under a risk target, first by how far a method misses it.

    p-cond is given the true distribution, which nobody has, so it comes last.
    """
    table = results.table
    miss = (table.exceedance_rate - results.settings.risk).clip(lower=0)
    if results.settings.objective != "chance":
        miss[:] = 0
    return sorted(table.index, key=lambda m: (m == "p-cond", miss[m], table.operating_cost[m]))


def yardstick_name(results: Results) -> str:
    what = "a stochastic program" if results.study.truth is None else "the best possible dispatch"
    return f"{what} {RECOURSE[str(results.settings.recourse)].words}"


def floor_sentence(results: Results) -> str:
    table = results.table
    floor, best = table[FLOOR].iloc[0], table.operating_cost.idxmin()
    text = f"With perfect foresight, which needs no reserve, the cost would be {floor:,.0f} $/h."
    rivals = table.drop([best, "p-cond"], errors="ignore").sort_values("operating_cost")
    if len(rivals) and pd.notna(share := rivals.iloc[0].get("uncertainty_saved")):
        text += "\nWhat lies above that is the cost of uncertainty. "
        text += f"{best} saves {share:.1%} of that of {rivals.index[0]}."
    return text


def search_sentences(results: Results) -> list[str]:
    """How near to the best the tested plans are known to be."""
    if "mip_gap" not in results.table:
        return []
    rules, means = results.planning, results.table.mip_gap
    worst = max(table.mip_gap.max() for table in results.outcomes.values())
    return [
        f"By method, the plans are proved to be within {means.min():.2%} to {means.max():.2%} "
        f"of the best on average, and all are within {worst:.2%}. The search ended at a gap of "
        f"{rules['mip_gap']:.2%}, or after {rules['mip_seconds']:g} s."
    ]


def information_sentences(results: Results) -> list[str]:
    """What the error model made of the information that the history offers."""
    found = next(iter(recorded(results.trainings, "information").values()), {})
    used, unused = ([what for what in found if found[what] == kept] for kept in (True, False))
    sentences = [f"The error model uses {' and '.join(used)}."] if used else []
    if unused:
        sentences.append(f"Cross-validation showed no gain from {' or '.join(unused)}.")
    return sentences


def recorded(trainings: Mapping[str, Training], name: str) -> dict[str, dict[str, Any]]:
    """The "selection" or the "calibration" of each method that has one."""
    details = {method: run.policy.details for method, run in trainings.items()}
    return {method: each[name] for method, each in details.items() if name in each}


def _setbacks(trainings: Mapping[str, Training]) -> list[tuple[str, str]]:
    """The methods that gained nothing by training or miss their risk target, with their notes."""
    return [
        (method, record["note"])
        for name, success in _SUCCESS.items()
        for method, record in recorded(trainings, name).items()
        if not record[success]
    ]


def _plain(row: pd.Series) -> dict[str, Any]:
    """JSON has no NaN."""
    return row.astype(object).where(row.notna(), None).to_dict()
