"""The figures in the report of a run, with their titles and captions."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from cases import plots
from cases.plots.heat_maps import MAX_ROWS
from cases.report.page import Drawing
from cases.runs.insights import Insights
from cases.runs.results import Results
from training.data.blocks import stratified_sample
from training.policy.policy import has_weights

MAX_DRAWN_BUSES = 150


def run_drawings(results: Results, insights: Insights) -> Iterator[Drawing]:
    """The figures that compare the methods, and then those of the best policy."""
    yield from _comparisons(results)
    if insights.best is None:
        return
    yield from _policy_drawings(results, insights.best)
    if insights.jacobian is not None:
        yield _sensitivities(insights.jacobian, insights.wrt, insights.context)
    system = results.study.system
    if len(system.network.buses) <= MAX_DRAWN_BUSES:
        caption = "Places follow the lines, not geography."
        yield Drawing("The network", caption, partial(plots.network_diagram, system), 4.2)


def _comparisons(results: Results) -> Iterator[Drawing]:
    height = 1.3 + 0.33 * len(results.outcomes)
    caption = "Means over the test contexts."
    yield Drawing("Where the cost comes from", caption, partial(plots.cost_parts, results), height)
    caption = "A box spans the middle half of the test contexts. Outliers are not drawn."
    yield Drawing("How it varies", caption, partial(plots.cost_boxes, results), height)
    caption = "Lower and further left is better."
    yield Drawing("Cost against risk", caption, partial(plots.cost_against_risk, results), 3.5)
    if any(len(training.scores) for training in results.trainings.values()):
        caption = (
            "Each method is scored on its own fixed sample of training contexts and errors. "
            "A cross is a candidate that was given up, and a star the start of another kind of set."
        )
        yield Drawing("Training", caption, partial(plots.training_curves, results), 3.2)


def _policy_drawings(results: Results, method: str) -> Iterator[Drawing]:
    test = results.study.test
    policy = results.trainings[method].policy
    count = len(test.resources)
    if count > 1:
        sets = {method: policy.sets(stratified_sample(test, 25))}
        if "percentile" in results.trainings:
            sets["percentile"] = results.trainings["percentile"].policy.sets(test.take([0]))
        caption = "The sets of 25 test contexts, as seen along the first two resources."
        draw = partial(plots.sets_over_errors, sets, test)
        yield Drawing(f"The sets of {method}", caption, draw, 4.2)
    caption = "Each resource's test errors, and below them its intervals in 40 contexts."
    draw = partial(plots.intervals_against_errors, policy, test)
    height = 1.6 + min(0.6 * count, 2.4) + 0.2 * count
    yield Drawing("Intervals against errors", caption, draw, height)
    if test.time is not None:
        widest = test.resources[int(test.errors_mw.std(axis=0).argmax())]
        caption = "The first test periods of the resource with the largest errors."
        draw = partial(plots.intervals_over_time, policy, test, widest)
        yield Drawing("Intervals over time", caption, draw, 3.2)
    if has_weights(policy) and policy.features.names:
        caption = "How each bound of the error moves with each feature, before clipping."
        draw = partial(plots.map_weights, policy)
        yield Drawing("What the map has learned", caption, draw, _heat_map_height(2 * count))


def _sensitivities(jacobian: pd.DataFrame, wrt: str, context: str) -> Drawing:
    step = "1 MW more half-width" if wrt == "half_width_mw" else f"one more unit of {wrt}"
    caption = f"The change for {step}, in test context {context}."
    moving = int((jacobian.abs() > 1e-6).any(axis=1).sum())
    draw = partial(plots.sensitivity_map, jacobian)
    return Drawing("Which generators move", caption, draw, _heat_map_height(moving))


def _heat_map_height(rows: int) -> float:
    return 2.4 + 0.22 * min(rows, MAX_ROWS)
