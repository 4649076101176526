"""Repeat a study over seeds."""

from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd
from scipy.special import stdtrit

from cases.runs.csv_output import to_csv
from cases.runs.drafts import drafted
from cases.runs.results import Results
from cases.runs.run_folder import tables_of, working_folder
from cases.studies.study import Study
from pomodel.files import write_atomically, write_json
from training.migrations import SUMMARY

_AVERAGED = [
    "operating_cost", "penalised_cost", "exceedance_rate", "redispatch_cost", "gap",
    "uncertainty_cost",
]  # fmt: skip


def run_seeds(
    run: Callable[[Study, Path], Results],
    studies: Sequence[Study],
    out: Path,
    resume: bool,
    overwrite: bool,
) -> pd.DataFrame:
    """Each seed gets a folder of its own. Returns their tables, indexed by seed and method."""
    seeds = [study.seed for study in studies]
    with working_folder(out, resume, overwrite, seeds=True) as folder:
        tables = [run(study, folder / f"seed-{study.seed}").table for study in studies]
        table = pd.concat(tables, keys=seeds, names=["seed"])
        with drafted(folder, tables_of) as draft:
            _write_tables(studies[0].name, table, seeds, draft)
    return table


def _write_tables(name: str, table: pd.DataFrame, seeds: list[int], folder: Path) -> None:
    from cases.report import write_seeds_report  # Loading matplotlib would slow every command.

    write_atomically(folder / "seeds.csv", to_csv(table.reset_index()))
    means = over_seeds(table)
    summary = {"seeds": seeds, "methods": means.to_dict("index")}
    write_json(folder / "summary.json", SUMMARY.header | summary)
    write_seeds_report(name, means, seeds, folder)


def over_seeds(table: pd.DataFrame) -> pd.DataFrame:
    """Means over seeds, and the paired difference to the best with Student's 95% interval."""
    means = table.filter(_AVERAGED).groupby("method", sort=False).mean()
    costs = table.operating_cost.unstack("method")
    over = costs.sub(costs[means.operating_cost.idxmin()], axis=0)
    reach = stdtrit(len(costs) - 1, 0.975) * over.sem()
    return means.assign(
        operating_cost_se=costs.sem(),
        over_best=over.mean(),
        over_best_low=over.mean() - reach,
        over_best_high=over.mean() + reach,
    )
