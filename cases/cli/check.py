"""`pomodel check`: what a study's files were understood to say."""

import io
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cases.histories.one_file import Part
from cases.histories.reader import Reading
from cases.runs.progress import Phase
from cases.studies.loading import build_study, collect_notes, read_study_history
from cases.studies.study import Study, whole_history
from cases.studies.study_file import open_study_file
from cases.studies.systems import build_system
from pomodel import DataWarning, InputError, Resource, System
from pomodel.errors import listing
from pomodel.files import write_atomically
from pomodel.network.system import layout_of
from training import History
from training.data.checks.grid import context_batches, has_changes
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
"""For each parameter that a period may change, the kind of element that has it, and its words."""

_MAX_COLUMNS = 12


def check(args: Namespace) -> None:
    """Show what was read. A history that is too short for a study is shown before it is refused."""
    plot = None if args.plot is None else Path(args.plot)
    if plot is not None and plot.suffix[1:].lower() not in _PICTURES:
        raise InputError(f"--plot needs a file that ends in .{', .'.join(_PICTURES)}, not {plot}.")
    file = open_study_file(args.study)
    study = None
    refusal = None
    quiet = warnings.catch_warnings(action="ignore", category=DataWarning)  # Listed at the end.
    with Phase("Reading the study"), quiet, collect_notes() as notes:
        system = build_system(file)
        reading = read_study_history(file, system)
        try:
            study = build_study(file, system, reading, seed=0)
        except InputError as error:
            refusal = error

    _show(_describe_network(system))
    history = None
    if reading is not None:
        _show("\n".join(_describe_file(part) for part in reading.parts))
        history = reading.history
    elif study is not None:
        history, _ = whole_history(study)
    if history is not None:
        _show(_describe_periods(history, reading, study))
        _show(_describe_changes(history, system))
        _show(_describe_errors(history, system))
        for resource in filter(has_ensemble, system.resources):
            _show(_describe_coverage(history, resource))
        if plot is not None:
            _save_plot(history, plot)
    _show("\n".join(f"Note: {note}" for note in notes) or "There are no notes.")
    if refusal is not None:
        raise refusal


def _show(paragraph: str) -> None:
    print(paragraph, end="\n\n")


def _describe_network(system: System) -> str:
    network = system.network
    text = (
        f"Network: {len(network.buses):,} buses, {len(network.lines):,} lines and "
        f"{len(network.generators):,} generators, with a demand of "
        f"{network.buses.demand_mw.sum():,.6g} MW."
    )
    if len(network.links):
        text += f" DC links: {len(network.links):,}."
    if system.outages:
        text += f" Outages to secure against: {len(system.outages):,}."
    intertemporal = layout_of(system).intertemporal
    if intertemporal.are_used:
        ramped = {*intertemporal.rising, *intertemporal.falling}
        text += (
            f" Periods planned together: {system.horizon_length:,}."
            f" Units that the plan may switch: {intertemporal.status.isna().sum():,};"
            f" with ramp limits: {len(ramped):,};"
            f" whose loss is secured: {len(intertemporal.lost):,}."
            f" Storage: {len(intertemporal.storage):,}."
        )
    return text


def _describe_file(part: Part) -> str:
    table = part.values
    name = "RTS-GMLC" if isinstance(part.source.file, pd.DataFrame) else part.origin.name
    columns = ", ".join(column for column in table.columns[:_MAX_COLUMNS] if column != "time")
    if table.shape[1] > _MAX_COLUMNS:
        columns += f" and {table.shape[1] - _MAX_COLUMNS} more"
    times = "It has no times."
    if "time" in table:
        time_columns = " and ".join(map(repr, part.time_columns))
        step = _describe_step(pd.DatetimeIndex(table.time))
        zone = "without a zone" if part.zone is None else f"local zone {part.zone}"
        times = f"Times from {time_columns}, {step}, {zone}."
    return f"{name}: {len(table):,} rows of {columns}.\n  {times}"


def _describe_step(times: pd.DatetimeIndex) -> str:
    steps = steps_of(times, fewest=1)
    return f"every {' or '.join(map(in_words, steps))}" if steps else "irregular"


def _describe_periods(history: History, reading: Reading | None, study: Study | None) -> str:
    if history.time is not None:
        lines = [
            f"Span: {history.label(0)} to {history.label(-1)}",
            f"Step: {_describe_step(history.time).removeprefix('every ')}",
            f"Zone: {history.timezone or 'none, so times count as they are written'}",
        ]
    elif reading is not None:
        lines = ["Span: the rows have no times."]
    else:
        lines = ["The periods are made up."]
    dropped = 0 if reading is None else reading.dropped
    lines.append(f"Rows: {len(history):,} used, {dropped:,} dropped")
    if study is not None:
        between = len(history) - len(study.train) - len(study.test)
        lines.append(
            f"Split: {len(study.train):,} train, {len(study.test):,} test, {between:,} between"
        )
    return "\n".join(lines)


def _describe_changes(history: History, system: System) -> str:
    """Say which elements differ from the network in some period."""
    if not has_changes(history, system):
        return "The grid is the same in all periods."
    is_changed, topologies = _find_changes(history, system)
    layout = layout_of(system)
    lines = ["The grid changes from period to period."]
    if layout.snapshots is not None and layout.snapshots.rows_at(history.time) is not None:
        lines.append("Each period takes the network's snapshot at its time.")
    names = layout.names | {
        "provider": layout.names["generator"][layout.providers],
        "rated": pd.Index(layout.rated_names),
    }
    for parameter, (kind, words) in _CHANGES.items():
        if parameter in is_changed:
            lines.append(f"  {words}: {listing(names[kind][is_changed[parameter]])}")
    lines_out = sorted(set().union(*topologies))
    if lines_out:
        shown = listing(names["line"][lines_out])
        lines.append(f"  Lines out of service, in {len(topologies):,} topologies: {shown}")
    return "\n".join(lines)


def _find_changes(history: History, system: System) -> tuple[dict[str, Any], set[tuple[int, ...]]]:
    """For each parameter, whether each element ever changes it; and each set of lines out."""
    is_changed: dict[str, Any] = {}
    topologies: set[tuple[int, ...]] = set()
    for periods in context_batches(history, system):
        topologies.update(periods.lines_out)
        for name in _CHANGES.keys() & periods.grid_params.keys():
            is_given = ~np.isnan(periods.grid_params[name])
            is_changed[name] = is_changed.get(name, False) | is_given.any(axis=0)
    return is_changed, topologies


def _describe_errors(history: History, system: System) -> str:
    errors = pd.DataFrame(history.errors_mw, columns=list(history.resources))
    follows = np.ones(len(history) - 1, dtype=bool)
    if history.time is not None:
        steps = steps_of(history.time)
        if steps:
            follows = np.diff(history.time.as_unit("s").asi8) == steps[0]
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A constant error has no correlation.
        autocorrelation = errors[1:][follows].corrwith(errors.shift()[1:][follows])
    columns = {
        "capacity": [resource.capacity_mw for resource in system.resources],
        "mean forecast": history.forecast_mw.mean(axis=0),
        "bias": errors.mean(),
        "spread": errors.std(),
        "autocorrelation": autocorrelation,
    }
    table = pd.DataFrame(columns, errors.columns).to_string(
        float_format="{:z,.2f}".format, na_rep="-"
    )
    return (
        "Errors are the actual less the forecast, in MW. The bias is their mean, the spread their\n"
        f"standard deviation, and the autocorrelation is that of one period with the next.\n{table}"
    )


def _describe_coverage(history: History, resource: Resource) -> str:
    """Say how often the actual lies below each quantile. A tie, as at 0 MW, counts half."""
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


def _save_plot(history: History, path: Path) -> None:
    from cases.plots.history import history_figure  # Only a plot pays for importing matplotlib.

    content = io.BytesIO()
    history_figure(history).savefig(content, format=path.suffix[1:].lower(), dpi=110)
    write_atomically(path, content.getvalue())
