"""The sentences that open the report of a run, and the command that repeats the run."""

import math
import shlex
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from cases.plots.style import exceedance_words
from cases.runs.results import (
    Results,
    details_by_method,
    foresight_sentences,
    information_sentences,
    mip_gap_sentences,
    ranking,
    run_record,
    yardstick_name,
)
from pomodel.errors import listing
from training import Settings
from training.methods.on_dc import PLANNED_ON_DC
from training.scoring.comparison import interval, solved_by_all


class _Margin(NamedTuple):
    """How much more one method costs than another in $/h, with the ends of a 95% interval."""

    mean: float
    low: float
    high: float


def verdict(results: Results) -> list[str]:
    """Which method is the best, by how much, and what its figures rest on."""
    best, *others = ranking(results)
    row = results.table.loc[best]
    count = solved_by_all(results.outcomes).sum()
    sentences = [
        f"{best} costs {row.operating_cost:,.0f} $/h over {count:,} test contexts, and "
        f"{row.exceedance_rate:.2%} of the {exceedance_words(results.settings)}."
    ]
    rivals = [name for name in others if name != "p-cond"]
    if results.settings.objective == "chance":
        sentences.append(_risk_sentence(row.exceedance_rate, results.settings.risk))
    elif rivals:
        sentences.append(_winner_sentence(results, best, rivals))
    compared = others[:1]
    if "percentile" in others[1:]:
        compared.append("percentile")
    sentences += [_margin_sentence(results, best, other) for other in compared]
    if "gap" in row:
        sentences.append(_gap_sentence(best, row, yardstick_name(results)))
    if "redispatch_cost" in row:
        sentences.append(
            "These costs price surplus wind like lost load. If an operator redispatched, "
            f"{best} would cost {row.redispatch_cost:,.0f} $/h, and the cheapest would be "
            f"{results.table.redispatch_cost.idxmin()}. Run with --recourse redispatch to train "
            "for that."
        )
    sentences += _system_sentences(results)
    sentences += foresight_sentences(results)
    sentences += mip_gap_sentences(results)
    sentences += information_sentences(results)
    if results.folds:
        sentences.append(
            f"Every period was tested once, in {len(results.folds)} folds. The policies that are "
            "saved, and drawn below, were then fitted on the whole history."
        )
    if "p-cond" in others:
        sentences.append(
            "p-cond is given the true distribution of the errors, so it does not compete."
        )
    for stage in ("selection", "calibration"):
        for method, details in details_by_method(results.trainings, stage).items():
            sentences.append(f"{method}: {details['note']}")
    return sentences


def _risk_sentence(rate: float, risk: float) -> str:
    target = f"the risk target of {risk:.2%} on the test sample"
    if rate <= risk:
        return f"It is the cheapest method that meets {target}."
    return f"It comes nearest to, but misses, {target}."


def _winner_sentence(results: Results, best: str, rivals: list[str]) -> str:
    """Say whether a method wins, which it does if every rival's 95% interval is above it."""
    close = [rival for rival in rivals if not _margin(results, rival, best).low > 0]
    if not close:
        return "It wins."
    return f"No method wins: {best} is the cheapest here, but {listing(close)} may be as good."


def _margin_sentence(results: Results, best: str, other: str) -> str:
    """Say how much more another method costs. Under a risk target, it may also cost less."""
    margin = _margin(results, other, best)
    direction = "more"
    if margin.mean < 0:
        margin = _margin(results, best, other)
        direction = "less"
    share = margin.mean / max(abs(results.table.operating_cost[best]), 1e-9)
    certainty = "beyond the noise of" if margin.low > 0 else "too close to call on"
    return (
        f"{other} costs {margin.mean:,.0f} $/h ({share:.1%}) {direction}. "
        f"The 95% interval is {margin.low:z,.0f} to {margin.high:z,.0f}, "
        f"so that is {certainty} this test sample."
    )


def _margin(results: Results, method: str, baseline: str) -> _Margin:
    """The paired difference in cost, over the same contexts as the table of all methods."""
    solved = solved_by_all(results.outcomes)
    costs = results.outcomes[method].operating_cost.to_numpy()[solved]
    baseline_costs = results.outcomes[baseline].operating_cost.to_numpy()[solved]
    blocks = results.study.test_blocks()
    groups = np.arange(len(solved)) if blocks is None else blocks
    return _Margin(*interval(costs - baseline_costs, np.ones(len(costs)), groups[solved]))


def _gap_sentence(method: str, row: Any, yardstick: str) -> str:
    direction = "more" if row.gap >= 0 else "less"
    sentence = f"{method} costs {abs(row.gap):.1%} {direction} than {yardstick}"
    if math.isnan(row.gap_low):  # One context gives no interval.
        return f"{sentence}."
    return f"{sentence} (95% interval of the gap: {row.gap_low:.1%} to {row.gap_high:.1%})."


def _system_sentences(results: Results) -> list[str]:
    system = results.study.system
    sentences = []
    if system.outages:
        sentences.append(
            f"Every dispatch is planned for the outage of any one of {len(system.outages):,} "
            "lines. An overload after an outage is priced like any other."
        )
    if system.ac:
        but = f", but for those of {PLANNED_ON_DC}" if PLANNED_ON_DC in results.outcomes else ""
        sentences.append(
            f"Real time follows AC physics, with losses and voltages. So do the plans{but}."
        )
    return sentences


def repeat_command(results: Results) -> str | None:
    """The command that repeats a run, or None if some of the run was put together in Python."""
    record = run_record(results)
    if "study" not in record.inputs or record.has_own_code:
        return None
    words = ["pomodel", "run", record.inputs["study"]["file"]]
    words += _settings_words(results.settings)
    for name, value in record.grid_options.items():
        words += _grid_option_words(name, value)
    for method in results.outcomes:
        words += ["--method", method]
    words += ["--yardstick", str(0 if results.yardstick is None else len(results.yardstick))]
    if results.folds:
        words += ["--folds", str(len(results.folds))]
    words += ["--solver", record.solver["name"]]
    for name, value in record.solver["options"].items():
        words += ["--solver-option", f"{name}={value}"]
    return shlex.join(words)


def _settings_words(settings: Settings) -> list[str]:
    defaults = asdict(Settings())
    given = asdict(settings)
    if settings.objective != "chance":
        del given["risk"]  # The flag would ask for a risk target.
    words = []
    for name, value in given.items():
        if value != defaults[name] or name == "seed":
            words += [_flag(name), str(value)]
    return words


def _grid_option_words(name: str, value: Any) -> list[str]:
    if name == "global_constraints":
        return ["--ignore-global-constraints"]
    if value is True:
        return [_flag(name)]
    if value is False:
        return [] if name == "ac" else [_flag(f"no_{name}")]
    if isinstance(value, list):
        return [_flag(name), ",".join(value) or "none"]
    return [_flag(name), str(value)]


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
