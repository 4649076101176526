"""Solve and gradient, here and in cvxpylayers: python -m docs.benchmarks.speed.

pomodel is timed inside a real run of `prescribed` with default options, over all its training
samples. cvxpylayers then gets an even spread of the same contexts, sets and errors. Each contender
runs in a process of its own, one after the other, on one core.
"""

import multiprocessing
import os
import resource
import time
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from docs.tools.publish import publish
from pomodel import RobustOPF
from pomodel.dispatch import solved_of
from pomodel.engine.series import solve_series
from pomodel.opf import REGULARIZATION, sealed
from tests.support import study
from training import ExceedanceCost, fit
from training.loop import opf_layer, trainer

BACK_ENDS = ("ECOS", "Clarabel", "Moreau")
SHARED = 20
"""So many samples of each kind of set go to cvxpylayers, and have their gradients checked."""

WRONG = 1e-4
"""A contender whose median error of the cost is larger takes no part in the ratios."""


def ours(name, solver):
    """For each kind of set: the seconds for a sample, and the shared samples with their results."""
    seconds, samples = defaultdict(float), defaultdict(list)
    batch_gradient, differentiate = trainer.batch_gradient, opf_layer.differentiate

    def timed(map_, features, layer, *arguments):
        began = time.process_time()
        result = batch_gradient(map_, features, layer, *arguments)
        seconds[layer.opf.set_type] += time.process_time() - began
        return result

    def recorded(loss, opf, errors, contexts, sets, starts):
        results = differentiate(loss, opf, errors, contexts, sets, starts)
        samples[opf.set_type] += zip(zip(contexts, sets, errors, strict=True), results, strict=True)
        return results

    def opf_for(set_type):
        return sealed(RobustOPF(case.system, set_type=set_type, solver=solver))

    case, found = study(name), {}
    trainer.batch_gradient, opf_layer.differentiate = timed, recorded  # in this process alone
    fit("prescribed", opf_for, case.train)
    for kind, each in samples.items():
        points, results = zip(*each[:: len(each) // SHARED], strict=True)
        results = [(r.statistics["loss"], r.set_gradient["half_width_mw"]) for r in results]
        found[kind] = seconds[kind] / len(each), points, results
    return found


def theirs(name, back_end, samples, lines):
    """The same for cvxpylayers. Building its layer and a first solve are not timed."""
    from docs.benchmarks.peer import Peer

    def attempt(peer, point):
        try:
            return peer.gradient(*point)
        except Exception:  # Each back end has its own error for a failed solve.
            return np.nan, np.nan

    found = {}
    for kind, points in samples.items():
        peer = Peer(study(name).system, kind, REGULARIZATION, back_end, lines.get(kind))
        attempt(peer, points[0])
        began = time.process_time()
        results = [attempt(peer, point) for point in points]
        found[kind] = (time.process_time() - began) / len(points), points, results
    return found


def on_one_core(contender, *arguments):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        found = contender(*arguments)
    return found, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(contender, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(on_one_core, contender, *arguments).result()


def reference(name, points, step=1e-4):
    """Costs and forward differences at these points, and the lines that bind at any of them."""
    opf, found, lines = RobustOPF(study(name).system, set_type=type(points[0][1])), [], set()
    for context, given, errors in points:
        widths = given.half_width_mw + step * np.eye(len(given.half_width_mw))
        sets = [given, *(replace(given, half_width_mw=width) for width in widths)]
        dispatches = list(solve_series(opf, [context] * len(sets), sets))
        here, *costs = (ExceedanceCost()(dispatch, errors).value for dispatch in dispatches)
        found.append((here, (np.array(costs) - here) / step))
        lines.update(solved_of(dispatches[0]).binding)
    return found, sorted(lines)


def row(name, found, megabytes):
    errors = [
        [np.linalg.norm(x - y) / np.linalg.norm(y) for x, y in zip(*pair, strict=True)]
        for _, points, results in found.values()
        for pair in zip(results, reference(name, points)[0], strict=True)
    ]
    milliseconds = {f"{kind.__name__} ms": 1e3 * each[0] for kind, each in found.items()}
    return milliseconds | {
        "ms": np.mean([*milliseconds.values()]),
        "peak MB": megabytes,
        "unsolved": np.isnan(errors)[:, 0].sum(),
        "cost error": np.nanmedian(errors, axis=0)[0],
        "gradient error": np.nanmedian(errors, axis=0)[1],
    }


def compare(name):
    runs = {f"pomodel {solver}": measure(ours, name, solver) for solver in ("auto", "highs")}
    samples = {kind: points for kind, (_, points, _) in runs["pomodel auto"][0].items()}
    binding = {kind: reference(name, points)[1] for kind, points in samples.items()}
    print("Binding lines:", {kind.__name__: len(lines) for kind, lines in binding.items()})
    models = {"all lines": {}, "binding lines": binding}
    for model, lines in models.items():
        runs |= {f"{b}, {model}": measure(theirs, name, b, samples, lines) for b in BACK_ENDS}
    table = pd.DataFrame({label: row(name, *run) for label, run in runs.items()}).T
    right = table.ms.where(table["cost error"] < WRONG)
    for model in models:
        table[f"against {model}"] = right.filter(like=model).min() / right
    return table


if __name__ == "__main__":
    rows = {}
    for name in ("case5", "rts"):
        table = compare(name)
        print(name, table.to_string(float_format="{:.3g}".format), sep="\n", flush=True)
        default = table.loc["pomodel auto"]
        rows[f"`{name}`"] = {
            "pomodel, ms": f"{default['ms']:.1f}",
            "Times as fast as on the whole model": f"{default['against all lines']:.1f}",
            "As on the lines that bind": f"{default['against binding lines']:.1f}",
            "Our gradient's error": f"{default['gradient error']:.0e}",
            "Theirs, with ECOS": f"{table['gradient error']['ECOS, all lines']:.1f}",
            "With Moreau": f"{table['gradient error']['Moreau, all lines']:.0e}",
        }
    publish("speed", pd.DataFrame(rows).T.rename_axis("Study"), "speed")
