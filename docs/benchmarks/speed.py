"""Solve and gradient, here and in cvxpylayers: python -m docs.benchmarks.speed.

pomodel is timed inside a real run of `prescribed` with default options, over all its epochs. The
sets of an even spread of those epochs then go to both, for random training contexts. Each contender
runs in a process of its own, one after the other, on one core.
"""

import os
import time
import warnings
from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from docs.benchmarks.harness import in_new_process, peak_mb
from docs.tools.publish import publish
from pomodel import InfeasibleError, RobustOPF
from tests.support import study
from training import ExceedanceCost, RescaledErrors, Workers, fit

BACK_ENDS = ("ECOS", "Clarabel", "Moreau")
SHARED = 20
"""So many points of each kind of set go to cvxpylayers, and have their gradients checked."""

WRONG = 1e-4
"""A contender whose median error of the cost is larger takes no part in the ratios."""


class Point(NamedTuple):
    context: Any
    uncertainty: Any
    errors: np.ndarray


class Timing(NamedTuple):
    """The seconds for a sample of one kind of set, and the cost and gradient at some points."""

    seconds: float
    points: list[Point]
    results: list[tuple[float, np.ndarray]]


def train_prescribed(case):
    """For each kind of set, a table of its epochs: the policy, the seconds and the samples."""
    epochs = defaultdict(list)
    totals = {"seconds": 0.0, "samples": 0}

    def note_epoch(run):
        row = {"policy": run.policy}
        row["seconds"] = run.seconds - totals["seconds"]
        row["samples"] = run.samples - totals["samples"]
        if row["samples"]:
            epochs[run.policy.shape.set_type].append(row)
        totals.update(seconds=run.seconds, samples=run.samples)

    with Workers(1) as workers:
        fit("prescribed", case.system, case.train, workers=workers, after_epoch=note_epoch)
    return {kind: pd.DataFrame(rows) for kind, rows in epochs.items()}


def ours(name):
    """The `Timing` of pomodel, for each kind of set."""
    case = study(name)
    sampler = RescaledErrors(case.train)
    rng = np.random.default_rng(0)
    timings = {}
    for kind, epochs in train_prescribed(case).items():
        opf = RobustOPF(case.system, set_type=kind)
        timing = Timing(epochs.seconds.sum() / epochs.samples.sum(), [], [])
        for epoch in np.linspace(0, len(epochs) - 1, SHARED, dtype=int):
            row = rng.integers(len(case.train))
            context = case.train.context(case.system, row)
            uncertainty = epochs.policy[epoch].sets(case.train)[row]
            errors = sampler(case.train, row, rng)
            try:
                dispatch = opf.solve(context, uncertainty)
            except InfeasibleError:
                continue
            score = ExceedanceCost()(dispatch, errors)
            gradient = dispatch.set_gradient(score.grad_a, score.grad_b)
            timing.points.append(Point(context, uncertainty, errors))
            timing.results.append((score.value, gradient["half_width_mw"]))
        timings[kind] = timing
    return timings


def theirs(name, back_end, samples, lines):
    """The `Timing` of cvxpylayers. Building its layer and a first solve are not timed."""
    from docs.benchmarks import peer  # Its libraries must not count in the memory of `ours`.

    def attempt(layer, point):
        try:
            return layer.gradient(*point)
        except Exception:  # Each back end has its own error for a failed solve.
            return np.nan, np.nan

    system = study(name).system
    regularization = RobustOPF(system).regularization
    timings = {}
    for kind, points in samples.items():
        layer = peer.Peer(system, kind, regularization, peer.BACK_ENDS[back_end], lines.get(kind))
        attempt(layer, points[0])
        began = time.process_time()
        results = [attempt(layer, point) for point in points]
        timings[kind] = Timing((time.process_time() - began) / len(points), points, results)
    return timings


def on_one_core(contender, *arguments):
    """The contender's timings, and its peak memory."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        timings = contender(*arguments)
    return timings, peak_mb()


def reference(name, kind, points, step=1e-4):
    """Costs and forward differences at these points, and the lines that bind at any of them."""
    opf = RobustOPF(study(name).system, set_type=kind)
    loss = ExceedanceCost()
    results = []
    lines = set()
    for context, uncertainty, errors in points:
        dispatch = opf.solve(context, uncertainty)
        cost = loss(dispatch, errors).value
        slopes = []
        for move in step * np.eye(len(uncertainty.half_width_mw)):
            wider = replace(uncertainty, half_width_mw=uncertainty.half_width_mw + move)
            slopes.append((loss(opf.solve(context, wider), errors).value - cost) / step)
        results.append((cost, np.array(slopes)))
        lines.update(np.flatnonzero(dispatch.loading > 1 - 1e-6).tolist())
    return results, sorted(lines)


def relative_error(value, exact):
    return np.linalg.norm(value - exact) / np.linalg.norm(exact)


def summary(timings, megabytes, exact):
    """One contender's times and errors. `exact` has the reference results of each kind of set."""
    errors = []
    for kind, timing in timings.items():
        for result, expected in zip(timing.results, exact[kind], strict=True):
            errors.append(list(map(relative_error, result, expected)))
    cost_error, gradient_error = np.nanmedian(errors, axis=0)
    milliseconds = {f"{kind.__name__} ms": 1e3 * each.seconds for kind, each in timings.items()}
    return milliseconds | {
        "ms": np.mean(list(milliseconds.values())),
        "peak MB": megabytes,
        "unsolved": np.isnan(errors)[:, 0].sum(),
        "cost error": cost_error,
        "gradient error": gradient_error,
    }


def compare(name):
    """A row for each contender in one study."""
    timings, megabytes = in_new_process(on_one_core, ours, name)
    samples = {kind: timing.points for kind, timing in timings.items()}
    exact = {}
    binding = {}
    for kind, points in samples.items():
        exact[kind], binding[kind] = reference(name, kind, points)
    print("Binding lines:", {kind.__name__: len(lines) for kind, lines in binding.items()})

    rows = {"pomodel": summary(timings, megabytes, exact)}
    models = {"all lines": {}, "binding lines": binding}
    for model, lines in models.items():
        for back_end in BACK_ENDS:
            timings, megabytes = in_new_process(on_one_core, theirs, name, back_end, samples, lines)
            rows[f"{back_end}, {model}"] = summary(timings, megabytes, exact)
    table = pd.DataFrame(rows).T
    correct = table.ms.where(table["cost error"] < WRONG)
    for model in models:
        table[f"against {model}"] = correct.filter(like=model).min() / correct
    return table


def main():
    warnings.simplefilter("ignore")
    rows = {}
    for name in ("case5", "rts"):
        table = compare(name)
        print(name, table.to_string(float_format="{:.3g}".format), sep="\n", flush=True)
        default = table.loc["pomodel"]
        rows[f"`{name}`"] = {
            "pomodel, ms": f"{default['ms']:.1f}",
            "Times as fast as on the whole model": f"{default['against all lines']:.1f}",
            "As on the lines that bind": f"{default['against binding lines']:.1f}",
            "Our gradient's error": f"{default['gradient error']:.0e}",
            "Theirs, with ECOS": f"{table['gradient error']['ECOS, all lines']:.1f}",
            "With Moreau": f"{table['gradient error']['Moreau, all lines']:.0e}",
        }
    publish("speed", pd.DataFrame(rows).T.rename_axis("Study"), "speed")


if __name__ == "__main__":
    main()
