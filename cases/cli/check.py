"""`pomodel check`: what a study's files were understood to say."""

import io
import warnings
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cases.histories.one_file import Part
from cases.histories.reader import Reading
from cases.studies.loading import assembled, noting, read_study_history, study_file, system_of
from cases.studies.study import Study, whole_history
from pomodel import DataWarning, InputError, Resource, System
from pomodel.errors import listing
from pomodel.files import write_atomically
from pomodel.network.changes import Grid
from pomodel.network.system import layout_of
from training import History
from training.data.checks.grid import each_part, has_changes
from training.data.ensembles import has_ensemble, ranked
from training.data.origin import GIVEN
from training.data.steps import in_words, steps_of

_PICTURES = ("png", "svg", "pdf")
_CHANGES = {
    "pmax_mw": ("generator", "Largest output"),
    "pmin_mw": ("generator", "Least output"),
    "energy_price": ("generator", "Energy price"),
    "reserve_price": ("provider", "Reserve price"),
    "line_limit_mw": ("rated", "Rating of line"),
    "link_pmax_mw": ("link", "Largest flow on link"),
    "link_pmin_mw": ("link", "Least flow on link"),
    "link_price": ("link", "Price of link"),
    "link_loss_share": ("link", "Losses of link"),
}


def check_study(source: str, plot: str | None) -> Iterator[str]:
    """Paragraphs of text. A history that is too short for a study is shown before it is refused."""
    if plot is not None and Path(plot).suffix[1:].lower() not in _PICTURES:
        raise InputError(f"--plot needs a file that ends in .{', .'.join(_PICTURES)}, not {plot}.")
    file, study, refusal = study_file(source), None, None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # They are listed at the end.
        with noting() as notes:
            system = system_of(file)
            reading = None if file.history is None else read_study_history(file, system)
            try:
                study = assembled(file, system, reading, 0)
            except InputError as error:
                refusal = error
    yield _network(system)
    if reading is not None:
        yield "\n".join(_file(part) for part in reading.parts)
    history = reading.history if reading else None if study is None else whole_history(study)[0]
    if history is not None:
        yield _periods(history, reading, study)
        yield _changes(history, system)
        yield _errors(history, system)
        for resource in filter(has_ensemble, system.resources):
            yield _coverage(history, resource)
        if plot is not None:
            _draw(history, Path(plot))
    yield "\n".join(f"Note: {note}" for note in notes) or "There are no notes."
    if refusal is not None:
        raise refusal


def _network(system: System) -> str:
    network = system.network
    more = f" DC links: {len(network.links):,}." if len(network.links) else ""
    if system.outages:
        more += f" Outages to secure against: {len(system.outages):,}."
    if (ties := layout_of(system).ties).are_used:
        ramped = {*ties.rising, *ties.falling}
        more += (
            f" Periods planned together: {system.horizon_length:,}."
            " Units that the plan may switch: "
            f"{ties.status.isna().sum():,}; with ramp limits: {len(ramped):,}; "
            f"whose loss is secured: {len(ties.lost):,}. Storage: {len(ties.storage):,}."
        )
    return (
        f"Network: {len(network.buses):,} buses, {len(network.lines):,} lines and "
        f"{len(network.generators):,} generators, with a demand of "
        f"{network.buses.demand_mw.sum():,.6g} MW.{more}"
    )


def _file(part: Part) -> str:
    values, time = part.values, "It has no times."
    if "time" in values:
        times, columns = pd.DatetimeIndex(values.time), " and ".join(map(repr, part.time_columns))
        time = f"Times from {columns}, {_step(times)}, {_zone(part.zone)}."
    read = ", ".join(name for name in list(values)[:12] if name != "time")
    more = f" and {values.shape[1] - 12} more" if values.shape[1] > 12 else ""
    name = "RTS-GMLC" if isinstance(part.source.file, pd.DataFrame) else part.origin.name
    return f"{name}: {len(values):,} rows of {read}{more}.\n  {time}"


def _periods(history: History, reading: Reading | None, study: Study | None) -> str:
    lines = ["Span: the rows have no times." if reading else "The periods are made up."]
    if history.time is not None:
        first, last = (history.label(row) for row in (0, -1))
        lines = [
            f"Span: {first} to {last}",
            f"Step: {_step(history.time).removeprefix('every ')}",
            f"Zone: {history.timezone or 'none, so times count as they are written'}",
        ]
    lines.append(f"Rows: {len(history):,} used, {reading.dropped if reading else 0:,} dropped")
    if study is not None:
        between = len(history) - len(study.train) - len(study.test)
        lines.append(
            f"Split: {len(study.train):,} train, {len(study.test):,} test, {between:,} between"
        )
    return "\n".join(lines)


def _changes(history: History, system: System) -> str:
    """What differs from the network in some period."""
    layout, varies = layout_of(system), dict[str, Any]()
    topologies = set[tuple[int, ...]]()
    if not has_changes(history, system):
        return "The grid is the same in all periods."
    for context in chain.from_iterable(each_part(history, system)):
        params, out, *_ = context.grid or Grid({})
        topologies.add(out)
        for name in _CHANGES.keys() & params.keys():
            varies[name] = varies.get(name, False) | ~np.isnan(params[name])
    has_snapshots = (
        layout.snapshots is not None and layout.snapshots.rows_at(history.time) is not None
    )
    lines = ["Each period takes the network's snapshot at its time."] * has_snapshots
    names = layout.names | {
        "provider": layout.names["generator"][layout.providers],
        "rated": pd.Index(layout.rated_names),
    }
    for name, (kind, words) in _CHANGES.items():
        if name in varies:
            lines.append(f"  {words}: {listing(names[kind][varies[name]])}")
    if out := tuple(sorted(set().union(*topologies))):
        shown = listing(names["line"][list(out)])
        lines.append(f"  Lines out of service, in {len(topologies):,} topologies: {shown}")
    return "\n".join(["The grid changes from period to period.", *lines])


def _errors(history: History, system: System) -> str:
    errors = pd.DataFrame(history.errors_mw, columns=list(history.resources))
    follows = np.ones(len(history) - 1, dtype=bool)
    if history.time is not None and (steps := steps_of(history.time)):
        follows = np.diff(history.time.as_unit("s").asi8) == steps[0]
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A constant error has no correlation.
        memory = errors[1:][follows].corrwith(errors.shift()[1:][follows])
    columns = {
        "capacity": [resource.capacity_mw for resource in system.resources],
        "mean forecast": history.forecast_mw.mean(axis=0),
        "bias": errors.mean(),
        "spread": errors.std(),
        "autocorrelation": memory,
    }
    table = pd.DataFrame(columns, errors.columns).to_string(
        float_format="{:z,.2f}".format, na_rep="-"
    )
    return (
        "Errors are the actual less the forecast, in MW. The bias is their mean, the spread their\n"
        f"standard deviation, and the autocorrelation is that of one period with the next.\n{table}"
    )


def _coverage(history: History, resource: Resource) -> str:
    """How often the actual lies below each quantile. A tie, as at 0 MW, counts half."""
    levels, values = ranked(history, resource, GIVEN)
    shown = np.unique(np.linspace(0, len(levels) - 1, 9).round().astype(int))
    actual = history.columns([f"{resource.name}_actual"])
    below = ((actual < values).mean(axis=0) + (actual <= values).mean(axis=0)) / 2
    table = pd.DataFrame([levels[shown], below[shown]], ["level", "actuals below"])
    what = f"{len(levels)} members" if resource.members else "quantiles"
    return (
        f"The {what} of {resource.name} should cover {levels[-1] - levels[0]:.0%} of the actuals, "
        f"and cover {below[-1] - below[0]:.0%}. A run recalibrates them.\n"
        + table.to_string(header=False, float_format="{:.1%}".format)
    )


def _step(times: pd.DatetimeIndex) -> str:
    steps = steps_of(times, fewest=1)
    return f"every {' or '.join(map(in_words, steps))}" if steps else "irregular"


def _zone(name: str | None) -> str:
    return "without a zone" if name is None else f"local zone {name}"


def _draw(history: History, path: Path) -> None:
    from cases.plots.history import history_figure  # Only a plot pays for importing matplotlib.

    content = io.BytesIO()
    history_figure(history).savefig(content, format=path.suffix[1:].lower(), dpi=110)
    write_atomically(path, content.getvalue())
