"""Tables of signed numbers as colours."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cases.plots.style import axes, text
from training import Policy

MOST = 24
"""Only this many rows and columns stay readable; the ones with the largest entries are drawn."""


def map_weights(policy: Policy, ax: Axes | None = None) -> Axes:
    """A linear map's slopes: how each bound of the error moves with each feature.

    Args:
        policy: A policy with a linear map to intervals, so that it has a table of `weights`.
        ax: The axes to draw on; by default, new ones.
    """
    table = policy.weights.drop(columns="reference").iloc[1:].T
    table.index = table.index.str.removesuffix("_mw").str.removesuffix("_error")
    return _heat_map(table, "MW per MW (per unit of a covariate)", ax)


def sensitivity_map(
    jacobian: pd.DataFrame, unit: str = "MW per MW", ax: Axes | None = None
) -> Axes:
    """A Jacobian as a heat map, without the rows that are all 0.

    Of a large one, the 24 rows and the 24 columns with the largest entries are drawn.

    Args:
        jacobian: A table from `Explanation.jacobian` or `Solution.jacobian`.
        unit: The label of the colour bar.
        ax: The axes to draw on; by default, new ones.
    """
    moves = (jacobian.abs() > 1e-6).any(axis=1)
    return _heat_map(jacobian[moves] if moves.any() else jacobian, unit, ax)


def _heat_map(table: pd.DataFrame, unit: str, ax: Axes | None) -> Axes:
    ax, size, whole = axes(ax), table.abs().fillna(0).to_numpy(), table.shape
    if not table.size:
        ax.text(0.5, 0.5, "Nothing varies.", ha="center", transform=ax.transAxes)
        return ax
    rows, columns = (np.sort(np.argsort(-size.max(axis=k), kind="stable")[:MOST]) for k in (1, 0))
    table, limit = table.iloc[rows, columns], size.max() or 1
    image = ax.imshow(table.to_numpy(float), cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=unit)
    ax.set_yticks(range(len(rows)), map(_label, table.index), fontsize=9)
    ax.set_xticks(
        range(len(columns)),
        map(_label, table.columns),
        fontsize=9,
        rotation=45,
        ha="right",
        rotation_mode="anchor",
    )
    if table.shape != whole:
        title = f"The largest {len(rows)} of {whole[0]} rows and {len(columns)} of {whole[1]}"
        ax.set_title(f"{title} columns", fontsize=9, loc="left")
    if len(columns) <= 10:
        for (i, k), value in np.ndenumerate(table.to_numpy(float)):
            colour = "white" if abs(value) > 0.6 * limit else "black"
            ax.text(k, i, f"{value:z.2f}", ha="center", va="center", fontsize=8, color=colour)
    return ax


def _label(name: object) -> str:
    if not isinstance(name, tuple):
        return text(name, 34)
    return f"{text(name[1], 20)} {text(name[0].removesuffix('_mw').replace('_', ' '))}"
