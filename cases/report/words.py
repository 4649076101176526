"""The report's sentences."""

import math
import shlex
from dataclasses import asdict
from typing import Any

import pandas as pd

from cases.plots.style import exceedance_words
from cases.runs.operation import FLOOR
from cases.runs.record import OWN_KEYS
from cases.runs.results import (
    Results,
    floor_sentence,
    information_sentences,
    ranking,
    recorded,
    search_sentences,
    yardstick_name,
)
from pomodel.errors import listing
from training import Settings, compare
from training.methods.on_dc import PLANNED_ON_DC
from training.scoring.comparison import solved_by_all


def verdict(results: Results) -> list[str]:
    (best, *others), table, settings = ranking(results), results.table, results.settings
    row, count = table.loc[best], solved_by_all(results.outcomes).sum()
    sentences = [
        f"{best} costs {row.operating_cost:,.0f} $/h over {count:,} test contexts, and "
        f"{row.exceedance_rate:.2%} of the {exceedance_words(settings)}."
    ]
    rivals = [name for name in others if name != "p-cond"]
    if rivals and settings.objective != "chance":
        sentences.append(_lead(results, best, rivals))
    if settings.objective == "chance":
        met = (
            "It is the cheapest method that meets"
            if row.exceedance_rate <= settings.risk
            else "It comes nearest to, but misses,"
        )
        sentences.append(f"{met} the risk target of {settings.risk:.2%} on the test sample.")
    for other in dict.fromkeys([*others[:1], *(m for m in others if m == "percentile")]):
        sentences.append(_against(results, best, other))
    if "gap" in table:
        what = yardstick_name(results)
        sentence = (
            f"{best} costs {abs(row.gap):.1%} {'more' if row.gap >= 0 else 'less'} than {what}"
        )
        if not math.isnan(row.gap_low):  # One context gives no interval.
            sentence += f" (95% interval of the gap: {row.gap_low:.1%} to {row.gap_high:.1%})"
        sentences.append(f"{sentence}.")
    if "redispatch_cost" in table:
        cheapest = table.redispatch_cost.idxmin()
        sentences.append(
            "These costs price surplus wind like lost load. If an operator redispatched, "
            f"{best} would cost {row.redispatch_cost:,.0f} $/h, and the cheapest would be "
            f"{cheapest}. Run with --recourse redispatch to train for that."
        )
    if outages := results.study.system.outages:
        sentences.append(
            f"Every dispatch is planned for the outage of any one of {len(outages):,} lines. "
            "An overload after an outage is priced like any other."
        )
    if results.study.system.ac:
        sentences.append(
            "Real time follows AC physics, with losses and voltages. So do the plans"
            + (f", but for those of {PLANNED_ON_DC}." if PLANNED_ON_DC in table.index else ".")
        )
    if FLOOR in table:
        sentences.append(floor_sentence(results))
    sentences += search_sentences(results) + information_sentences(results)
    if results.folds:
        sentences.append(
            f"Every period was tested once, in {len(results.folds)} folds. The policies that are "
            "saved, and drawn below, were then fitted on the whole history."
        )
    if "p-cond" in others:
        sentences.append(
            "p-cond is given the true distribution of the errors, so it does not compete."
        )
    for name in ("selection", "calibration"):
        sentences += [
            f"{m}: {each['note']}" for m, each in recorded(results.trainings, name).items()
        ]
    return sentences


def _lead(results: Results, best: str, rivals: list[str]) -> str:
    """A method wins only if every rival's 95% interval shows it to be dearer."""
    close = [name for name in rivals if not _pair(results, best, name).over_best_low[name] > 0]
    if not close:
        return "It wins."
    return f"No method wins: {best} is the cheapest here, but {listing(close)} may be as good."


def _pair(results: Results, first: str, second: str) -> pd.DataFrame:
    outcomes = {name: results.outcomes[name] for name in (first, second)}
    return compare(outcomes, results.study.test_blocks())


def _against(results: Results, best: str, other: str) -> str:
    pair = _pair(results, best, other)
    dearer = other if pair.over_best[best] == 0 else best
    row = pair.loc[dearer]
    share = row.over_best / max(abs(pair.operating_cost[best]), 1e-9)
    way = "more" if dearer == other else "less"
    sure = "beyond the noise of" if row.over_best_low > 0 else "too close to call on"
    return (
        f"{other} costs {row.over_best:,.0f} $/h ({share:.1%}) {way}. "
        f"The 95% interval is {row.over_best_low:z,.0f} to {row.over_best_high:z,.0f}, "
        f"so that is {sure} this test sample."
    )


def repeat_command(results: Results) -> str | None:
    """None for a run whose study, model or method was put together in Python."""
    study, summary, defaults = results.study, results.summary(), asdict(Settings())
    if "study" not in study.inputs or OWN_KEYS & summary.keys():
        return None
    words = ["pomodel", "run", study.inputs["study"]["file"]]
    settings = asdict(results.settings)
    if results.settings.objective != "chance":
        del settings["risk"]  # The flag would ask for a risk target.
    for name, value in settings.items():
        if value != defaults[name] or name == "seed":
            words += [_flag(name), str(value)]
    options: Any = study.inputs["network"].get("options", {})
    for name in ("snapshot", "scenario", "horizon", "mip_gap", "mip_seconds"):
        if name in options:
            words += [_flag(name), str(options[name])]
    for name in ("contingencies", "generator_outages"):
        if (outages := options.get(name)) is not None:
            listed = outages if isinstance(outages, str) else ",".join(outages) or "none"
            words += [_flag(name), listed]
    words += [_flag(name) for name, value in options.items() if value is True]
    for name in ("dc_lines", "angle_limits"):
        if options.get(name) is False:
            words.append(_flag(f"no_{name}"))
    if options.get("global_constraints"):
        words.append("--ignore-global-constraints")
    for method in results.outcomes:
        words += ["--method", method]
    words += ["--yardstick", str(0 if results.yardstick is None else len(results.yardstick))]
    if results.folds:
        words += ["--folds", str(len(results.folds))]
    words += ["--solver", summary["solver"]["name"]]
    for name, value in summary["solver"]["options"].items():
        words += ["--solver-option", f"{name}={value}"]
    return shlex.join(words)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
