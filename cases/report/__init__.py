"""report.html: one file that needs no network."""

from pathlib import Path
from typing import Any

import pandas as pd

from cases.report.figures import figures, save_figures
from cases.report.outages import outage_tables
from cases.report.page import write_page
from cases.report.words import repeat_command, verdict
from cases.runs.insights import SAMPLED_PERIODS, Insights
from cases.runs.operation import fold_means, has_operation, worst_periods
from cases.runs.results import Results, ranking
from cases.runs.text import formatted, formatted_operation, formatted_parts, formatted_periods
from training.policy.policy import has_weights
from training.scoring.comparison import solved_by_all

MOST_COLUMNS = 8


def write_report(
    results: Results, insights: Insights, folder: Path, kind: str | None = None
) -> None:
    """It solves nothing. With a `kind` of file, each figure is also saved as one."""
    best, study = insights.best, results.study
    tables = _operation_tables(results, ranking(results)[0])
    if kind is not None:
        save_figures(results, insights, folder / "figures", kind)
    if insights.outages is not None:
        periods = f"{min(SAMPLED_PERIODS, len(study.test))} of the test periods, under {best}"
        tables |= outage_tables(insights.outages, study.system, periods)
    if best is not None and has_weights(policy := results.trainings[best].policy):
        weights = policy.weights.drop(columns="reference").T
        title = f"The weights of {best}: MW at the mean context, and MW per unit of each feature"
        if weights.shape[1] > MOST_COLUMNS:
            title += " (weights.csv has all features)"
        if policy.details.get("preset") == "paper" and best != "prescribed":
            title = title.replace("the mean context", "zero")
        tables[title] = weights.iloc[:, :MOST_COLUMNS].map("{:z,.3f}".format)
    record = results.summary()
    facts = {
        f"{role} {entry['file']}": f"SHA-256 {entry['sha256']}"
        for role, entry in record["inputs"].items()
    }
    facts["versions"] = ", ".join(f"{name} {number}" for name, number in record["versions"].items())
    facts["settings"] = ", ".join(
        f"{k} {v}" for k, v in record["settings"].items() if v is not None
    )
    _write(
        folder,
        results.study.name,
        verdict(results),
        results.table,
        figures=figures(results, insights),
        tables=tables,
        warnings=results.warnings,
        command=repeat_command(results),
        facts=facts,
    )


def _operation_tables(results: Results, best: str) -> dict[str, pd.DataFrame]:
    tables, solved = {}, solved_by_all(results.outcomes)
    if has_operation(results.table):
        tables["Cost by part, in $/h"] = formatted_parts(results.table)
        tables["Reserves and reliability"] = formatted_operation(results.table)
        worst = worst_periods(results.outcomes[best][solved])
        tables[f"The worst periods of {best}"] = formatted_periods(worst)
    if results.folds:
        costs = {m: fold_means(t[solved]).operating_cost for m, t in results.outcomes.items()}
        by_fold = pd.DataFrame(costs).T.add_prefix("fold ")
        tables["Operating cost in each fold, in $/h"] = by_fold.map("{:,.0f}".format)
    return tables


def write_seeds_report(name: str, table: pd.DataFrame, seeds: list[int], folder: Path) -> None:
    """`table` holds the means over the seeds. Each seed has a full report of its own."""
    order = table.sort_values("operating_cost", kind="stable")
    cheapest, cost = order.index[0], order.operating_cost.iloc[0]
    sentences = [f"{cheapest} is the cheapest over {len(seeds)} seeds, at {cost:,.0f} $/h."]
    for method, row in order[1:2].iterrows():
        sentences.append(
            f"{method} costs {row.over_best:,.0f} $/h more (95% interval over seeds: "
            f"{row.over_best_low:,.0f} to {row.over_best_high:,.0f})."
        )
    _write(folder, name, sentences, table, seeds=seeds)


def _write(folder: Path, name: str, sentences: list[str], table: pd.DataFrame, **more: Any) -> None:
    empty = dict.fromkeys(("figures", "tables", "warnings", "command", "facts", "seeds"))
    content = empty | more | {"name": name, "sentences": sentences, "methods": formatted(table)}
    write_page(folder, "report.html", **content)
