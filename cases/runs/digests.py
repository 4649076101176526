"""Hashes that tell whether a run is resumed with the data and the model that it began with.

Whatever changes a hash here needs a new version of the run record and of the summary. Their
migrations then mark the stored hash as outdated.
"""

import hashlib
import math
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from cases.studies.study import Study
from pomodel import RobustOPF, System
from pomodel.network.changes import Grid
from pomodel.network.network import AC_TABLES, LABELS
from pomodel.network.system import layout_of, rules_of
from pomodel.opf import compile_opf
from training.data.checks.grid import context_batches, has_changes
from training.data.history import History, demand_of, summaries_in


def data_digest(study: Study) -> str:
    """A hash of a study's system and of the numbers in its history, however they were loaded."""
    system = study.system
    digest = hashlib.sha256()
    for table in _system_tables(system):
        digest.update(table.to_csv(float_format="%.12g", lineterminator="\n").encode())
    resources = [[r.name, r.bus, r.capacity_mw, r.kind, *r.buses] for r in system.resources]
    # A run that `mip_seconds` has stopped must be able to go on with a longer time.
    rules = rules_of(system)._replace(mip_seconds=math.inf)
    digest.update(str([resources, system.outages, rules]).encode())
    prices = [system.prices.of_exceedance(kind) for kind in ("up", "down", "line", "voltage")]
    prices += [system.prices.shortfall, system.prices.curtailment]
    _add_numbers(digest, [prices, system.reserve_prices, *system.network.cost_curves.values()])
    for part in (study.train, study.test):
        further = part.columns([*part.covariates, *summaries_in(part)])
        _add_numbers(digest, [demand_of(part).mw, part.forecast_mw, part.errors_mw, further])
        if has_changes(part, system):
            _add_numbers(digest, _grid_numbers(part, system))
    return digest.hexdigest()


def _system_tables(system: System) -> Iterator[pd.DataFrame]:
    network = system.network
    layout = layout_of(system)
    yield network.buses.drop(columns=LABELS, errors="ignore")
    yield from (network.lines, network.links, network.units, network.storage)
    yield from (layout.network.generators, layout.intertemporal.status.to_frame())
    yield from (
        layout.intertemporal.surcharge.to_frame(),
        layout.intertemporal.has_opening_level.to_frame(),
    )
    for limit in layout.intertemporal.energy_limits:
        bounds = [limit.minimum, limit.maximum, limit.price]
        yield from (limit.per_mw, limit.per_mwh_left.to_frame(), pd.DataFrame(bounds))
    if layout.snapshots is not None:
        yield from layout.snapshots.intertemporal.values()
        yield from (layout.snapshots.weights.to_frame(), pd.DataFrame(layout.snapshots.hours))
    if system.ac:
        yield from (getattr(network, name) for name in AC_TABLES)


def _grid_numbers(history: History, system: System) -> Iterator[Any]:
    """The demand, the changed parameters and the lines out of service in each period."""
    for context in chain.from_iterable(context_batches(history, system)):
        yield context.demand_mw
        params, lines_out, *_ = context.grid or Grid({})
        yield from (np.nan_to_num(params[name], nan=-1e30) for name in sorted(params))
        yield [-1, *lines_out]


def periods_digest(study: Study) -> str:
    """A hash of what the study's numbers stand for: their times and their columns."""
    digest = hashlib.sha256()
    for part in (study.train, study.test):
        digest.update(str([part.timezone, demand_of(part).columns, part.covariates]).encode())
        if part.time is not None:
            digest.update(part.time.as_unit("s").asi8.astype("<i8").tobytes())
    return digest.hexdigest()


def model_digest(opf: RobustOPF) -> str:
    """A hash of an OPF's compiled model: its coefficients, and the values of its parameters."""
    compiled = compile_opf(opf)
    digest = hashlib.sha256()
    _add_numbers(digest, compiled.compiled.coefficients(compiled.stated))
    for output in compiled.outputs.affine.values():
        _add_numbers(digest, [output.terms.i, output.terms.weight])
    return digest.hexdigest()


def _add_numbers(digest: Any, numbers: Iterable[Any]) -> None:
    for values in numbers:  # Single precision, so that another machine's rounding is no change.
        digest.update(np.ascontiguousarray(values, dtype="<f4").tobytes())
