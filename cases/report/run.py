"""The report of `pomodel run`."""

from pathlib import Path

import pandas as pd

from cases.report.figures import run_drawings
from cases.report.outages import outage_tables
from cases.report.page import save_figures, write_page
from cases.report.words import repeat_command, verdict
from cases.runs.formatting import (
    format_comparison,
    format_cost_parts,
    format_periods,
    format_reliability,
)
from cases.runs.insights import SAMPLED_PERIODS, Insights
from cases.runs.record import RunRecord
from cases.runs.results import (
    Results,
    fold_means,
    is_redispatched,
    ranking,
    run_record,
    worst_periods,
)
from training import Policy
from training.policy.policy import has_weights
from training.scoring.comparison import solved_by_all

MAX_WEIGHT_COLUMNS = 8

Tables = dict[str, pd.DataFrame]
"""Tables of texts, by their titles."""


def write_report(
    results: Results, insights: Insights, folder: Path, figure_kind: str | None = None
) -> None:
    """Write report.html, and with a `figure_kind` also each figure as a file. Nothing is solved."""
    if figure_kind is not None:
        save_figures(run_drawings(results, insights), folder / "figures", figure_kind)
    study = results.study
    tables = _operation_tables(results)
    if insights.outages is not None:
        count = min(SAMPLED_PERIODS, len(study.test))
        periods = f"{count} of the test periods, under {insights.best}"
        tables |= outage_tables(insights.outages, study.system, periods)
    if insights.best is not None:
        tables |= _weight_tables(insights.best, results.trainings[insights.best].policy)
    write_page(
        folder,
        "report.html",
        run_drawings(results, insights),
        name=study.name,
        sentences=verdict(results),
        methods=format_comparison(results.table),
        tables=tables,
        warnings=results.warnings,
        command=repeat_command(results),
        facts=_facts(run_record(results)),
        seeds=[],
    )


def write_seeds_report(name: str, means: pd.DataFrame, seeds: list[int], folder: Path) -> None:
    """Write the page with the means over some seeds, each of which has a full report of its own."""
    order = means.sort_values("operating_cost", kind="stable")
    cost = order.operating_cost.iloc[0]
    sentences = [f"{order.index[0]} is the cheapest over {len(seeds)} seeds, at {cost:,.0f} $/h."]
    if len(order) > 1:
        second = order.iloc[1]
        sentences.append(
            f"{second.name} costs {second.over_best:,.0f} $/h more (95% interval over seeds: "
            f"{second.over_best_low:,.0f} to {second.over_best_high:,.0f})."
        )
    write_page(
        folder,
        "report.html",
        [],
        name=name,
        sentences=sentences,
        methods=format_comparison(means),
        tables={},
        warnings=[],
        seeds=seeds,
    )


def _operation_tables(results: Results) -> Tables:
    tables = {}
    solved = solved_by_all(results.outcomes)
    if is_redispatched(results.table):
        best = ranking(results)[0]
        worst = worst_periods(results.outcomes[best][solved])
        tables["Cost by part, in $/h"] = format_cost_parts(results.table)
        tables["Reserves and reliability"] = format_reliability(results.table)
        tables[f"The worst periods of {best}"] = format_periods(worst)
    if results.folds:
        costs = {}
        for method, outcomes in results.outcomes.items():
            costs[method] = fold_means(outcomes[solved]).operating_cost
        by_fold = pd.DataFrame(costs).T.add_prefix("fold ")
        tables["Operating cost in each fold, in $/h"] = by_fold.map("{:,.0f}".format)
    return tables


def _weight_tables(method: str, policy: Policy) -> Tables:
    if not has_weights(policy):
        return {}
    weights = policy.weights.drop(columns="reference").T
    is_uncentred = policy.details.get("preset") == "paper" and method != "prescribed"
    origin = "zero" if is_uncentred else "the mean context"
    title = f"The weights of {method}: MW at {origin}, and MW per unit of each feature"
    if weights.shape[1] > MAX_WEIGHT_COLUMNS:
        title += " (weights.csv has all features)"
    return {title: weights.iloc[:, :MAX_WEIGHT_COLUMNS].map("{:z,.3f}".format)}


def _facts(record: RunRecord) -> dict[str, str]:
    """The hashes of a run's files, the versions of its libraries, and its settings."""
    facts = {}
    for role, entry in record.inputs.items():
        facts[f"{role} {entry['file']}"] = f"SHA-256 {entry['sha256']}"
    facts["versions"] = ", ".join(f"{name} {number}" for name, number in record.versions.items())
    settings = [f"{name} {value}" for name, value in record.settings.items() if value is not None]
    facts["settings"] = ", ".join(settings)
    return facts
