"""Hashes that tell whether a run is resumed with the data and the model that it began with."""

import hashlib
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from cases.studies.study import Study
from pomodel import Network, RobustOPF, System
from pomodel.grid.changes import Grid
from pomodel.grid.network import AC_TABLES, LABELS
from pomodel.grid.readers.imported import ImportedNetwork
from pomodel.grid.system import is_tied, layout_of, rules_of
from pomodel.opf import compile_opf
from training.data.checks.grid import each_part, has_changes
from training.data.history import History, demand_of, summaries_in


def data_digest(study: Study) -> str:
    """A hash of all the data, however they were loaded."""
    network, digest = _without_embedded(study.system.network), hashlib.sha256()
    for table in _tables(network, study.system.outages):
        digest.update(table.to_csv(float_format="%.12g", lineterminator="\n").encode())
    resources = [[r.name, r.bus, r.capacity_mw, r.kind, *r.buses] for r in study.system.resources]
    prices = [study.system.prices.of_exceedance(kind) for kind in ("up", "down", "line")]
    prices += [study.system.prices.shortfall, study.system.prices.curtailment]
    digest.update(str(resources).encode())
    offers = study.system.reserve_prices[network.generators.index]
    numbers = [prices, offers, *network.cost_curves.values()]
    for table in _ties(study.system) + _of_ac(study.system):
        digest.update(table.to_csv(float_format="%.12g", lineterminator="\n").encode())
    for part in (study.train, study.test):
        numbers += [
            demand_of(part).mw,
            part.forecast_mw,
            part.errors_mw,
            part.columns([*part.covariates, *summaries_in(part)]),
        ]
        if has_changes(part, study.system):
            _hashed(digest, _grids(part, study.system))
    return _hashed(digest, numbers)


def _ties(system: System) -> list[pd.DataFrame]:
    """None for a system that plans each period alone and gives reserve all the time it needs."""
    if not is_tied(system) and system.reserve_minutes is None:
        return []
    layout, network = layout_of(system), system.network
    tables = [pd.DataFrame([map(str, rules_of(system))]), layout.ties.status.to_frame()]
    tables += [network.units, network.storage, network.links, layout.network.generators]
    if layout.snapshots is not None:
        tables += [*layout.snapshots.tied.values(), layout.snapshots.weights.to_frame()]
        tables.append(pd.DataFrame(layout.snapshots.hours))
    return tables


def _of_ac(system: System) -> list[pd.DataFrame]:
    if not system.ac:
        return []
    price = pd.DataFrame([system.prices.of_exceedance("voltage")])
    return [*(getattr(system.network, name) for name in AC_TABLES), price]


def _grids(history: History, system: System) -> Iterator[Any]:
    for context in chain.from_iterable(each_part(history, system)):
        yield context.demand_mw
        params, out, *_ = context.grid or Grid({})
        yield from (np.nan_to_num(params[name], nan=-1e30) for name in sorted(params))
        yield [-1, *out]


def periods_digest(study: Study) -> str:
    """A hash of what those numbers stand for: their times and their columns."""
    digest = hashlib.sha256()
    for part in (study.train, study.test):
        digest.update(str([part.timezone, demand_of(part).columns, part.covariates]).encode())
        if part.time is not None:
            digest.update(part.time.as_unit("s").asi8.astype("<i8").tobytes())
    return digest.hexdigest()


def _without_embedded(network: Network) -> Network:
    """The demand is net of these generators, and earlier releases hashed only that."""
    if not (isinstance(network, ImportedNetwork) and network.embedded):
        return network
    buses = network.buses.copy()
    for bus, mw in network.embedded.values():
        buses.loc[bus, "shunt_mw"] -= mw
    buses["shunt_mw"] = buses.shunt_mw.mask(buses.shunt_mw.abs() < 1e-9, 0.0)
    generators = network.generators.drop(list(network.embedded))
    return Network(buses, network.lines, generators, network.cost_curves, network.links)


def _tables(network: Network, outages: list[str]) -> list[pd.DataFrame]:
    """Only what is in use, so that a run without it keeps the hash of earlier releases."""
    lines, angles = network.lines, ["min_angle_deg", "max_angle_deg"]
    if not np.isfinite(lines[angles]).any(axis=None):
        lines = lines.drop(columns=angles)
    if outages:
        lines = lines.assign(may_fail=lines.index.isin(outages))
    else:
        lines = lines.drop(columns="emergency_limit_mw")
    if not (lines.circuits[outages] > 1).any():
        lines = lines.drop(columns="circuits")
    generators = network.generators.copy()
    generators.loc[network.storage.index, "reserve_eligible"] = False  # As it is while it is held.
    links = network.links.drop(columns=["ramp_up_mw", "ramp_down_mw", "output_before_mw"])
    tables = [network.buses.drop(columns=LABELS, errors="ignore"), lines, generators]
    return [*tables, links] if len(links) else tables


def model_digest(opf: RobustOPF) -> str:
    """A hash of an OPF's compiled model: its coefficients, and the values of its parameters."""
    compiled = compile_opf(opf)
    base, theta = compiled.compiler.base, compiled.stated()
    numbers: list[Any] = [compiled.parameters.atoms(theta)]
    for terms in (base.matrix, base.row_bounds, base.variable_bounds, *base.functions.values()):
        numbers += [terms.i, terms.j, terms.atom, terms.weight]
    numbers += [compiled.readout.terms.i, compiled.readout.terms.weight]
    return _hashed(hashlib.sha256(), numbers)


def _hashed(digest: Any, numbers: Iterable[Any]) -> str:
    for values in numbers:  # Single precision, so that another machine's rounding is no change.
        digest.update(np.ascontiguousarray(values, dtype="<f4").tobytes())
    return digest.hexdigest()
