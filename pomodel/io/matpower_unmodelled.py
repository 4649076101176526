"""The parts of a MATPOWER case that pomodel cannot model, and the uses that each rules out."""

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing, warn
from pomodel.files import PathLike
from pomodel.io.case import Case
from pomodel.network.graph import ends_of, islands
from pomodel.network.network import Network

_DC_GRIDS = ("dcbranch", "branchdc")
_EXTENSIONS = ("if", "reserves", "softlims")
"""MATPOWER uses these fields only if the case also has the callbacks `userfcn`."""

_NEGLIGIBLE_MVAR_PER_MW = 0.002
"""Such a power factor is 1 to five digits. PGLib's case240_pserc has some, as plain ranges."""


def refuse_further_fields(case: Case, dc_lines: bool) -> None:
    """Refuse the fields beside the usual tables that would change any dispatch."""
    fields = ("A", "N", *_EXTENSIONS) if case.holds("userfcn") else ("A", "N")
    constraints = [name for name in fields if case.holds(name)]
    if constraints:
        raise InputError(
            "it has user constraints or costs, which cannot be modelled. To plan without them, "
            f"remove the field {listing(constraints)} from the file."
        )
    grids = [name for name in _DC_GRIDS if case.holds(name)]
    if dc_lines and grids:
        raise InputError(
            f"it has a DC grid (field {listing(grids)}), which cannot be modelled. Replace it with "
            "rows of mpc.dcline, or leave it out with --no-dc-lines or dc_lines=False."
        )


def warn_of_gains(links: pd.DataFrame, path: PathLike) -> None:
    """Warn of DC lines whose linear loss turns into a gain when the flow reverses."""
    loss_at_low = links.loss_mw + links.loss_share * links.pmin_mw
    loss_at_high = links.loss_mw + links.loss_share * links.pmax_mw
    gaining = links.index[(loss_at_low < 0) | (loss_at_high < 0)]
    if len(gaining):
        warn(
            f"{path}: DC line {listing(gaining, 3)} can make power, as in MATPOWER: its loss, "
            "LOSS0 + LOSS1 · flow, is negative at one of its limits. For losses in both "
            "directions, give a row for each, with a PMIN of 0."
        )


def warn_of_several_references(network: Network, path: PathLike) -> None:
    """Warn of reference buses that share an island, whose angles MATPOWER would all fix."""
    buses = network.buses.index
    island = pd.Series(islands(len(buses), ends_of(buses, network.lines)), buses)
    island = island[network.ac_buses.reference]
    names = island.index[island.duplicated(keep=False)]
    if len(names):
        warn(
            f"{path}: an island has more than one reference bus (type 3): {listing(names, 6)}. "
            "They are read as ordinary buses. MATPOWER fixes the angle of each, which restricts "
            "the flows between them, so its cost may be higher. Give type 3 to one bus of each "
            "island."
        )


def why_no_outages(branch: pd.DataFrame) -> str | None:
    """Name any bad emergency rating. Only outages need these, so it does not stop the file."""
    rating = branch.RATE_C.mask(branch.RATE_C == 0, branch.RATE_B)
    names = [f"L{row + 1}" for row in branch.index[~(rating >= 0)]]
    if not names:
        return None
    return (
        f"Outages need emergency ratings, but RATE_B or RATE_C of line {listing(names, 3)} is "
        "negative or cannot be read. Write it as a number, or as 0 for none."
    )


def why_no_ac_opf(case: Case, gen: pd.DataFrame) -> str | None:
    """Name what MATPOWER's AC OPF uses and ours lacks. Its power flow uses none of these."""
    if case.holds("user_constraints"):
        return "It has nonlinear user constraints. Remove the field user_constraints."
    parts = {
        "a cost of reactive power. Remove the second half of mpc.gencost": (
            _has_reactive_cost(case, gen)
        ),
        "a capability curve. Set PC1 and PC2 (columns 11 and 12) to 0, and narrow QMIN and QMAX": (
            _has_capability_curve(gen)
        ),
        "the fixed power factor of a dispatchable load. Give QMIN and QMAX the value 0": (
            _has_power_factor(gen)
        ),
    }
    for part, has_it in parts.items():
        if has_it.any():
            names = [f"G{row + 1}" for row in gen.index[has_it]]
            return f"Generator {listing(names, 3)} has {part}."
    return None


def _has_reactive_cost(case: Case, gen: pd.DataFrame) -> pd.Series:
    """Find the generators with a term, from column 5 on, in any second half of `gencost`."""
    reactive_terms = case.matrix("gencost")[len(case.matrix("gen")) :, 4:]
    priced_rows = np.flatnonzero(reactive_terms.any(axis=1))
    return pd.Series(gen.index.isin(priced_rows), gen.index)


def _has_capability_curve(gen: pd.DataFrame) -> pd.Series:
    """Find the curves that are tighter than QMIN or QMAX, as MATPOWER's `hasPQcap` does."""
    is_tighter = pd.Series(False, gen.index)
    for output in (gen.PMIN, gen.PMAX):
        share = (output - gen.PC1) / (gen.PC2 - gen.PC1)
        qmin = gen.QC1MIN + share * (gen.QC2MIN - gen.QC1MIN)
        qmax = gen.QC1MAX + share * (gen.QC2MAX - gen.QC1MAX)
        is_tighter |= (qmin > gen.QMIN) | (qmax < gen.QMAX)
    return is_tighter & (gen.PC1 != gen.PC2)


def _has_power_factor(gen: pd.DataFrame) -> pd.Series:
    """Find the dispatchable loads that state a power factor: one reactive limit, the other 0."""
    is_load = (gen.PMIN < 0) & (gen.PMAX == 0)
    is_one_sided = (gen.QMIN == 0) != (gen.QMAX == 0)
    mvar_per_mw = (gen.QMAX - gen.QMIN) / -gen.PMIN
    return is_load & is_one_sided & (mvar_per_mw > _NEGLIGIBLE_MVAR_PER_MW)
