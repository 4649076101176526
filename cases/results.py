"""What a run found, as tables and files."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from cases.csv_output import to_csv
from cases.study import Study
from pomodel.errors import listing
from pomodel.files import write_atomically, write_json
from training import Settings, Training, compare
from training.comparison import solved_by_all

FORMAT, VERSION = "pomodel-summary", 1


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """`trainings` has each method's policy and curve; `outcomes` its costs in each test context."""

    study: Study
    settings: Settings
    trainings: Mapping[str, Training]
    outcomes: Mapping[str, pd.DataFrame]
    _record: Mapping[str, Any]

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each method: mean test costs in $/h, with standard errors."""
        return compare(self.outcomes, self.study.test_blocks())

    def left_out(self, status: str) -> dict[str, dict[str, str]]:
        """The training and test contexts that were "infeasible" or "failed", with the reason."""
        train, test = {}, {}
        for training in self.trainings.values():
            train.update(getattr(training, status))
        for table in self.outcomes.values():
            test.update(table.note[table.status == status].to_dict())
        return {"train": train, "test": test}

    @cached_property
    def warnings(self) -> list[str]:
        """All that a reader of the figures should know."""
        notes = list(self.study.notes)
        causes = {"infeasible": "no feasible dispatch", "failed": "a solver failure"}
        for status, cause in causes.items():
            for part, contexts in self.left_out(status).items():
                if contexts:
                    notes.append(
                        f"Left out for {cause}: {len(contexts):,} of the {part} contexts "
                        f"({listing(contexts, 5)}). {next(iter(contexts.values()))}"
                    )
        if fallbacks := sum(map(self._fallbacks, self.trainings)):
            notes.append(f"{fallbacks:,} solves needed a fallback method to pass the KKT check.")
        return notes

    def _fallbacks(self, method: str) -> int:
        table = self.outcomes[method]
        in_test = ((table.status == "solved") & (table.note != "")).sum()
        return self.trainings[method].fallbacks + int(in_test)

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        methods: dict[str, dict[str, Any]] = {}
        for method, training in self.trainings.items():
            methods[method] = self.table.loc[method].to_dict() | {
                "fallbacks": self._fallbacks(method)
            }
            if training.loss is not None:
                methods[method] |= {
                    "train_seconds": training.seconds,
                    "train_samples": training.samples,
                }
        return {
            "format": FORMAT,
            "version": VERSION,
            **self._record,
            "methods": methods,
            "train_contexts": len(self.study.train),
            "test_contexts": int(solved_by_all(self.outcomes).sum()),
            "infeasible_contexts": self.left_out("infeasible"),
            "failed_contexts": self.left_out("failed"),
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        table = self.table
        shown = {
            "operating $/h": table.operating_cost.map("{:,.0f}".format),
            "+/- s.e.": table.operating_cost_se.map("{:,.0f}".format),
            "penalised $/h": table.penalised_cost.map("{:,.0f}".format),
            "exceedance": table.exceedance_rate.map("{:.2%}".format),
        }
        count = int(solved_by_all(self.outcomes).sum())
        body = pd.DataFrame(shown).rename_axis(None).to_string(col_space=10)
        return f"{self.study.name}: means over {count:,} test contexts\n{body}"


def save_results(results: Results, folder: Path) -> None:
    """The summary goes last, so its presence marks a finished run."""
    write_atomically(folder / "methods.csv", to_csv(results.table.reset_index()))
    outcomes = pd.concat(results.outcomes, names=["method"])
    write_atomically(folder / "contexts.csv", to_csv(outcomes.reset_index()))
    curves = {method: run.curve for method, run in results.trainings.items()}
    write_atomically(
        folder / "training.csv", to_csv(pd.concat(curves, names=["method"]).reset_index())
    )
    write_json(folder / "summary.json", results.summary())
