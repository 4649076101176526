"""What the importers of pandapower and PyPSA share."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from pomodel.errors import InputError, listing, warn
from pomodel.network.changes import Snapshots
from pomodel.network.earlier_solve import EarlierSolve
from pomodel.network.energy_limits import EnergyLimit
from pomodel.network.network import LABELS, Network


@dataclass(frozen=True, eq=False, repr=False)
class ImportedNetwork(Network):
    """A network that knows what a resource needs to take the place of one of its generators.

    Attributes:
        nameplate_mw: The size of each plant whose `pmax_mw` is only its output in one period.
        embedded: The bus and the MW of each fixed generator that `demand_mw` is net of. The same MW
            are in `shunt_mw`, so that it counts once. If the generator is removed, they go back to
            the demand.
        kinds: "wind" or "solar", for each generator that is known to be one.
        snapshots: The series of a network with several snapshots, unless one was chosen.
        pinned: The position of the snapshot that was chosen for all periods, if one was.
        weight: The weight in the objective of the snapshot that the tables show.
        step_hours: The usual length of a snapshot.
        status: 1 or 0 for each committable generator that must be on or off in all snapshots.
        earlier_solve: The results of a solve that the network came with.
        energy_limits: Its limits on totals over all snapshots.
        netted_units: The units whose ramps in a start and in a stop are as PyPSA states them.
        opening_mwh: The initial levels of storage that are what is left after the first period's
            standing loss, as PyPSA states them. Any other `initial_mwh` is the level before it.
        untied: Why no horizon can be planned, if none can.
        no_ac: What AC cannot model, if the network has any such part.
        no_ac_opf: What only the AC OPF cannot model, if the network has any such part.
        no_outages: Why it cannot be secured against outages, if it cannot.
    """

    nameplate_mw: Mapping[str, float] = field(default_factory=dict)
    embedded: Mapping[str, tuple[str, float]] = field(default_factory=dict)
    kinds: Mapping[str, str] = field(default_factory=dict)
    snapshots: Snapshots | None = None
    pinned: int | None = None
    weight: float = 1.0
    step_hours: float = 1.0
    status: Mapping[str, float] = field(default_factory=dict)
    earlier_solve: EarlierSolve | None = None
    energy_limits: tuple[EnergyLimit, ...] = ()
    netted_units: tuple[str, ...] = ()
    opening_mwh: Mapping[str, float] = field(default_factory=dict)
    untied: str | None = None
    no_ac: str | None = None
    no_ac_opf: str | None = None
    no_outages: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        remaining = {}
        for name, (bus, mw) in self.embedded.items():
            if name in self.generators.index:
                remaining[name] = bus, mw
            elif bus in self.buses.index:
                self.buses.loc[bus, "demand_mw"] += mw
                self.buses.loc[bus, "shunt_mw"] -= mw
        vars(self).update(embedded=remaining)


def optional(package: str) -> Any:
    """The package that the extra of the same name installs."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise InputError(
            f"This network needs {package}, which cannot be imported ({error}). "
            f"Install it with: pip install 'pomodel[{package}]'"
        ) from None


def labels_of(buses: pd.DataFrame) -> pd.DataFrame:
    """Those of zone, area and country that some bus has."""
    return buses[[name for name in LABELS if name in buses and (buses[name].dropna() != "").any()]]


def kinds_of(descriptions: pd.Series) -> dict[str, str]:
    """From a carrier or a type, such as "offwind-ac" or "PV"."""
    text = descriptions.astype(str).str.casefold()
    is_wind = text.str.contains(r"wind|^w[pt]$")
    is_solar = text.str.contains(r"solar(?!.?thermal)|photovoltaic|\bpv\b")
    return dict.fromkeys(text.index[is_solar], "solar") | dict.fromkeys(text.index[is_wind], "wind")


def words(text: str) -> set[str]:
    return set(text.split())


def is_set(cells: pd.Series) -> pd.Series:
    """Where a column that has no stated default holds more than a blank, 0 or false."""
    return cells.notna() & ~cells.astype(object).isin([0, ""])


def warn_of_own_columns(tool: str, columns: Mapping[str, pd.Series]) -> None:
    """Text in a user's own column is a note, but numbers may be meant for the optimisation."""
    names = [
        name
        for name, cells in columns.items()
        if pd.api.types.is_numeric_dtype(cells.infer_objects()) and is_set(cells).any()
    ]
    if names:
        warn(f"The installed {tool} has no attribute {listing(names, 12)}, so it is ignored.")
