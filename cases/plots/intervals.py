"""Sets and intervals against the errors that they should cover."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from cases.plots.style import (
    BLUE,
    COLOURS,
    DASHES,
    GREY,
    RED,
    SKY,
    label_of,
    legend_above,
    styled_axes,
)
from pomodel import UncertaintySet, checks
from pomodel.errors import unknown
from sensitivity.core import Array
from training import History, Policy
from training.data.blocks import stratified_sample
from training.data.history import has_actuals
from training.policy.policy import checked_history

WEEK = 168


def sets_over_errors(
    sets: Mapping[str, UncertaintySet | Sequence[UncertaintySet]],
    history: History,
    pair: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The outlines of some sets over the errors of two resources.

    Args:
        sets: A set, or a list of sets, for each label of the legend.
        history: The periods whose errors are drawn, if they have actuals.
        pair: The names of the two resources; by default, the first two.
        ax: The axes to draw on; by default, new ones.

    Examples:
        ```python
        sets = {"learned": policy.sets(tomorrow), "fixed": Box([0, 0], [20, 30])}
        plots.sets_over_errors(sets, history)
        ```
    """
    checks.instance(history, History, "history", "sets_over_errors(sets, History(table, names))")
    ax = styled_axes(ax)
    names = pair or (history.resources * 2)[:2]  # A lone resource is drawn against itself.
    shown = [_position(history, name) for name in names]
    if has_actuals(history):
        x, y = stratified_sample(history, 1500).errors_mw[:, shown].T
        ax.scatter(x, y, s=9, color=GREY, alpha=0.6, linewidths=0, label="errors", rasterized=True)
    for k, (label, given) in enumerate(sets.items()):
        group = given if isinstance(given, Sequence) else [given]
        colour = COLOURS[k % len(COLOURS)]
        dash = DASHES[k % len(DASHES)]
        alone = len(group) == 1
        ax.plot([], [], color=colour, linestyle=dash, label=label_of(label))
        for each in group:
            outline = _outline(each, shown, len(history.resources))
            ax.plot(
                *outline,
                color=colour,
                linestyle=dash,
                alpha=1 if alone else 0.2,
                linewidth=2 if alone else 0.8,
            )
    ax.set(
        xlabel=f"error of {label_of(names[0])} (MW)", ylabel=f"error of {label_of(names[1])} (MW)"
    )
    legend_above(ax, 3)
    return ax


def intervals_against_errors(
    policy: Policy, history: History | pd.DataFrame, ax: Axes | None = None
) -> Axes:
    """For each resource, its errors as a box plot beside the intervals of 40 contexts.

    Args:
        policy: The policy that gives the intervals.
        history: The periods that give the contexts and, if they have actuals, the errors.
        ax: The axes to draw on; by default, new ones.
    """
    history = checked_history(policy, history)
    ax = styled_axes(ax)
    places = np.arange(len(history.resources))
    table = policy.prescribe(stratified_sample(history, 40))
    dots = {"marker": ".", "markersize": 2, "markeredgecolor": GREY, "rasterized": True}
    if has_actuals(history):
        ax.boxplot(
            stratified_sample(history, 3000).errors_mw,
            positions=places - 0.25,
            widths=0.25,
            orientation="horizontal",
            flierprops=dots,
            medianprops={"color": BLUE, "linewidth": 2},
            label="errors (median)",
        )
    for k, name in enumerate(history.resources):
        center = table[f"{name}_center_mw"]
        half_width = table[f"{name}_half_width_mw"]
        rank = center.argsort().to_numpy().argsort()
        label = "prescribed intervals" if k == 0 else ""
        ax.hlines(
            k - 0.05 + 0.45 * rank / len(rank),
            center - half_width,
            center + half_width,
            RED,
            alpha=0.5,
            linewidth=0.7,
            label=label,
        )
    ax.set_yticks(places, [label_of(name) for name in history.resources])
    ax.set(xlabel="forecast error (MW)", ylim=(len(places) - 0.5, -0.5))
    legend_above(ax)
    return ax


def intervals_over_time(
    policy: Policy,
    history: History | pd.DataFrame,
    resource: str | None = None,
    start: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """One resource's forecast, interval and actual, for up to 168 periods with no long gap.

    Args:
        policy: The policy that gives the intervals.
        history: The periods, with or without actuals.
        resource: The name of the resource; by default, the first.
        start: The position of the first period to draw.
        ax: The axes to draw on; by default, new ones.
    """
    history = checked_history(policy, history)
    ax = styled_axes(ax)
    name = resource or history.resources[0]
    column = _position(history, name)
    week = _until_first_gap(history.take(slice(start, start + WEEK)))
    when = np.arange(len(week)) if week.time is None else week.time
    table = policy.prescribe(week)
    lower = table[f"{name}_lower_mw"]
    upper = table[f"{name}_upper_mw"]
    forecast = week.forecast_mw[:, column]
    ax.fill_between(when, lower, upper, color=SKY, alpha=0.4, linewidth=0, label="interval")
    ax.plot(when, forecast, color=BLUE, label="forecast")
    if f"{name}_actual" in week.table:
        actual = pd.to_numeric(week.table[f"{name}_actual"], errors="coerce")
        ax.plot(when, actual, ".", color="black", markersize=4, label="actual")
    ax.set(xlabel="context" if week.time is None else "", ylabel=f"{label_of(name)} (MW)")
    if week.time is not None:
        ax.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator(), tz=week.time.tz))
    legend_above(ax)
    return ax


def _until_first_gap(history: History) -> History:
    """The periods before the first gap that is longer than six usual steps."""
    if history.time is None or len(history) <= 2:
        return history
    steps = np.diff(history.time.asi8)
    gaps = np.flatnonzero(steps > 6 * np.median(steps))
    return history.take(slice(gaps[0] + 1)) if len(gaps) else history


def _position(history: History, name: str) -> int:
    if name not in history.resources:
        raise unknown("resource", name, history.resources)
    return history.resources.index(name)


def _outline(uncertainty: UncertaintySet, shown: Sequence[int], resources: int) -> Array:
    """The projection of a set on two resources, as the corners where its tangents meet."""
    angle = np.linspace(0, 2 * np.pi, 145)
    normals = np.column_stack([np.cos(angle), np.sin(angle)])
    directions = normals @ np.eye(resources)[list(shown)]
    support = uncertainty.reach(directions)[0]
    # A corner c lies on two neighbouring tangents, each of which is normal · c = support.
    matrices = np.stack([normals[:-1], normals[1:]], axis=1)
    sides = np.column_stack([support[:-1], support[1:]])
    corners = np.linalg.solve(matrices, sides[..., None])[..., 0]
    return np.vstack([corners, corners[:1]]).T
