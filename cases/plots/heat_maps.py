"""Tables of signed numbers as colours."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cases.plots.style import label_of, styled_axes
from training import Policy

MAX_ROWS = 24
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
    ax = styled_axes(ax)
    if not table.size:
        ax.text(0.5, 0.5, "Nothing varies.", ha="center", transform=ax.transAxes)
        return ax
    size = table.abs().fillna(0).to_numpy()
    limit = size.max() or 1
    shown = table.iloc[_largest(size.max(axis=1)), _largest(size.max(axis=0))]
    values = shown.to_numpy(float)
    rows, columns = shown.shape
    image = ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=unit)
    ax.set_yticks(range(rows), map(_label, shown.index), fontsize=9)
    ax.set_xticks(
        range(columns),
        map(_label, shown.columns),
        fontsize=9,
        rotation=45,
        ha="right",
        rotation_mode="anchor",
    )
    if shown.shape != table.shape:
        title = f"The largest {rows} of {len(table)} rows and {columns} of {table.shape[1]} columns"
        ax.set_title(title, fontsize=9, loc="left")
    if columns <= 10:
        for (row, column), value in np.ndenumerate(values):
            colour = "white" if abs(value) > 0.6 * limit else "black"
            number = f"{value:z.2f}"
            ax.text(column, row, number, ha="center", va="center", fontsize=8, color=colour)
    return ax


def _largest(sizes: np.ndarray) -> np.ndarray:
    """The positions of the largest entries, in their own order."""
    return np.sort(np.argsort(-sizes, kind="stable")[:MAX_ROWS])


def _label(name: object) -> str:
    if not isinstance(name, tuple):
        return label_of(name, 34)
    quantity = name[0].removesuffix("_mw").replace("_", " ")
    return f"{label_of(name[1], 20)} {label_of(quantity)}"
