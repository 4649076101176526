"""What all plots share."""

from typing import Any

from matplotlib.axes import Axes

from training import Settings
from training.methods.recourse import RECOURSE

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PINK = "#CC79A7"
SKY = "#56B4E9"
COLOURS = (BLUE, RED, GREEN, ORANGE, PINK, SKY, "#000000")
DASHES = ("-", "--", "-.", ":")
GREY = "#8c8c8c"
COST = r"operating cost (\$/h)"


def styled_axes(ax: Axes | None) -> Axes:
    """The given axes, or else new ones, without their top and right edges."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7.5, 4.2), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label_of(name: Any, max_length: int = 28) -> str:
    """A user's name, cut to length, and with no $ for matplotlib to read as maths."""
    label = str(name)
    if len(label) > max_length:
        label = label[: max_length - 1] + "…"
    return label.replace("$", r"\$")


def legend_above(ax: Axes, columns: int = 4) -> None:
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize=9)


def thousands(value: float, _: Any = None) -> str:
    """Format a tick with commas between its thousands."""
    return f"{value:z,.10g}"


def exceedance_words(settings: Settings) -> str:
    """What the exceedance rate is a share of, and what it counts."""
    if RECOURSE[settings.recourse or "affine"].is_free:
        return "outcomes need emergency action"
    return "errors exceed a reserve or a line"
