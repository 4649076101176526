"""The report's pictures."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

from cases import plots
from cases.plots.heat_maps import MOST
from cases.runs.insights import Insights
from cases.runs.results import Results
from pomodel.files import write_atomically
from training.data.blocks import thinned
from training.policy.policy import has_weights

DRAWN_BUSES = 150

Drawing = tuple[str, str, Callable[..., Any], float]  # title, caption, drawing, height in inches


class Picture(NamedTuple):
    title: str
    caption: str
    svg_base64: str


def figures(results: Results, insights: Insights) -> list[Picture]:
    return pictures(partial(_drawings, results, insights))


def save_figures(results: Results, insights: Insights, folder: Path, kind: str) -> None:
    """Each file is named after its function in `cases.plots`."""
    with warnings.catch_warnings(action="ignore"):
        for _, _, draw, height in _drawings(results, insights):
            assert isinstance(draw, partial)
            write_atomically(folder / f"{draw.func.__name__}.{kind}", _drawn(draw, height, kind))


def _drawings(results: Results, insights: Insights) -> list[Drawing]:
    return [*_comparisons(results), *_policy_plots(results, insights)]


def pictures(drawings: Callable[[], list[Drawing]]) -> list[Picture]:
    # The browser draws the text, so a letter that matplotlib's font lacks is no loss.
    with warnings.catch_warnings(), rc_context({"svg.fonttype": "none", "svg.hashsalt": "pomodel"}):
        warnings.simplefilter("ignore")
        return [
            Picture(title, caption, base64.b64encode(_drawn(draw, height, "svg")).decode())
            for title, caption, draw, height in drawings()
        ]


def _drawn(draw: Callable[..., Any], height: float, kind: str) -> bytes:
    figure, file = Figure(figsize=(8, height), layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    undated = {"Date" if kind == "svg" else "CreationDate": None, "Creator": None}
    figure.savefig(file, format=kind, dpi=120, metadata=undated)
    return file.getvalue()


def _comparisons(results: Results) -> Iterator[Drawing]:
    height = 1.3 + 0.33 * len(results.outcomes)
    caption = "Means over the test contexts."
    yield "Where the cost comes from", caption, partial(plots.cost_parts, results), height
    caption = "A box spans the middle half of the test contexts. Outliers are not drawn."
    yield "How it varies", caption, partial(plots.cost_boxes, results), height
    caption = "Lower and further left is better."
    yield "Cost against risk", caption, partial(plots.cost_against_risk, results), 3.5
    if any(len(run.scores) for run in results.trainings.values()):
        caption = (
            "Each method is scored on its own fixed sample of training contexts and errors. "
            "A cross is a candidate that was given up, and a star the start of another kind of set."
        )
        yield "Training", caption, partial(plots.training_curves, results), 3.2


def _policy_plots(results: Results, insights: Insights) -> Iterator[Drawing]:
    best = insights.best
    if best is None:
        return
    test, system, policy = results.study.test, results.study.system, results.trainings[best].policy
    count = len(system.resources)
    if count > 1:
        sets = {best: policy.sets(thinned(test, 25))}
        if "percentile" in results.trainings:
            sets["percentile"] = results.trainings["percentile"].policy.sets(test.take([0]))
        caption = "The sets of 25 test contexts, as seen along the first two resources."
        yield f"The sets of {best}", caption, partial(plots.sets_over_errors, sets, test), 4.2
    caption = "Each resource's test errors, and below them its intervals in 40 contexts."
    draw = partial(plots.intervals_against_errors, policy, test)
    yield "Intervals against errors", caption, draw, 1.6 + min(0.6 * count, 2.4) + 0.2 * count
    if test.time is not None:
        widest = test.resources[int(test.errors_mw.std(axis=0).argmax())]
        caption = "The first test periods of the resource with the largest errors."
        draw = partial(plots.intervals_over_time, policy, test, widest)
        yield "Intervals over time", caption, draw, 3.2
    if has_weights(policy) and policy.features.names:
        caption = "How each bound of the error moves with each feature, before clipping."
        height = 2.4 + 0.22 * min(2 * count, MOST)
        yield "What the map has learned", caption, partial(plots.map_weights, policy), height
    if insights.jacobian is not None:
        yield _sensitivities(insights.jacobian, insights.wrt, insights.context)
    if len(system.network.buses) <= DRAWN_BUSES:
        caption = "Places follow the lines, not geography."
        yield "The network", caption, partial(plots.network_diagram, system), 4.2


def _sensitivities(jacobian: pd.DataFrame, wrt: str, context: str) -> Drawing:
    step = "1 MW more half-width" if wrt == "half_width_mw" else f"one more unit of {wrt}"
    moving = int((jacobian.abs() > 1e-6).any(axis=1).sum())
    caption = f"The change for {step}, in test context {context}."
    height = 2.4 + 0.22 * min(moving, MOST)
    return "Which generators move", caption, partial(plots.sensitivity_map, jacobian), height
