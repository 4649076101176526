"""The DC lines of a MATPOWER case as links, by the conventions of MATPOWER's `toggle_dcline`."""

import pandas as pd

from pomodel.errors import listing, warn
from pomodel.files import PathLike
from pomodel.io.case import Case, bus_names
from pomodel.io.matpower_costs import link_costs


def read_links(case: Case) -> pd.DataFrame:
    """A link takes p at its from-bus, and delivers p − LOSS0 − LOSS1·p at its to-bus."""
    if not case.holds("dcline"):
        return pd.DataFrame()
    dcline = case.in_service("dcline", "BR_STATUS", ["F_BUS", "T_BUS"])
    case.refuse(
        "dcline", dcline.PMIN > dcline.PMAX, "DC line DC{} has PMIN above PMAX. Correct either."
    )
    case.refuse(
        "dcline",
        dcline.LOSS1 >= 1,
        "DC line DC{} loses all of its flow. Give LOSS1 (column 17) as a share: 0.02 for 2 %.",
    )
    low, high = _at_from_bus(dcline.PMIN, dcline), _at_from_bus(dcline.PMAX, dcline)
    case.refuse(
        "dcline",
        low > high,
        "DC line DC{} cannot cover LOSS0 (column 16) within PMIN and PMAX. Widen them.",
    )
    links = link_costs(case, low, high).assign(
        from_bus=bus_names(dcline.F_BUS),
        to_bus=bus_names(dcline.T_BUS),
        pmin_mw=low,
        pmax_mw=high,
        loss_mw=dcline.LOSS0,
        loss_share=dcline.LOSS1,
    )
    return links.rename(index=lambda row: f"DC{row + 1}")


def _at_from_bus(limit: pd.Series, dcline: pd.DataFrame) -> pd.Series:
    """A limit holds at the end that sends. A negative one therefore bounds p − LOSS0 − LOSS1·p."""
    return limit.where(limit >= 0, (limit + dcline.LOSS0) / (1 - dcline.LOSS1))


def warn_of_gains(links: pd.DataFrame, path: PathLike) -> None:
    """A linear loss turns into a gain when the flow reverses."""
    loss_at_low = links.loss_mw + links.loss_share * links.pmin_mw
    loss_at_high = links.loss_mw + links.loss_share * links.pmax_mw
    if len(gaining := links.index[(loss_at_low < 0) | (loss_at_high < 0)]):
        warn(
            f"{path}: DC line {listing(gaining, 3)} can make power, as in MATPOWER: its loss, "
            "LOSS0 + LOSS1 · flow, is negative at one of its limits. For losses in both "
            "directions, give a row for each, with a PMIN of 0."
        )
