"""Solve and gradient, here and in cvxpylayers: python -m tests.benchmarks.speed [STUDY]...

Each contender runs in a process of its own, one after the other, on one core. All get the same
stream of fresh contexts, boxes and errors. Set-up includes a warm-up on other contexts.
"""

import multiprocessing
import os
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from pomodel import Box, Dispatch, RobustOPF
from pomodel.dispatch import solved_of
from pomodel.engine.series import solve_series
from pomodel.opf import REGULARIZATION
from tests.support import random_points, study
from training import ExceedanceCost

BACK_ENDS = ("diffcp ECOS", "diffcp Clarabel", "Moreau")
CHECKED = 12
"""The first timed points have their gradients checked; a slow contender times only these."""


def samples(name, count, seed):
    case, rng = study(name), np.random.default_rng(seed)
    errors = case.train.errors_mw[rng.integers(len(case.train), size=(count, 200))]
    points = [
        (c, Box(b.center_mw, b.half_width_mw + 0.01)) for c, b in random_points(case, count, seed)
    ]
    return [(*point, sample) for point, sample in zip(points, errors, strict=True)]


def ours(name, solver):
    """Yields (cost, gradient) for each sample, as the trainer computes them."""

    def stream(points):
        contexts, boxes, errors = zip(*points, strict=True)
        dispatches = solve_series(RobustOPF(study(name).system, solver=solver), contexts, boxes)
        for dispatch, sample in zip(dispatches, errors, strict=True):
            if not isinstance(dispatch, Dispatch):
                yield None
                continue
            score = ExceedanceCost()(dispatch, sample)
            gradient = dispatch.set_gradient(score.grad_a, score.grad_b)
            yield score.value, np.concatenate(list(gradient.values()))

    return stream, 200, 500


def theirs(name, back_end, lines):
    from tests.benchmarks.peer import Peer

    def stream(points):
        peer = Peer(study(name).system, REGULARIZATION, back_end, lines)
        for point in points:
            try:
                yield peer.gradient(*point)
            except Exception:  # Each back end has its own error for a failed solve.
                yield None

    return (stream, 10, 200) if name == "case5" else (stream, 1, CHECKED)


def measure(name, contender, *arguments):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    warnings.simplefilter("ignore")
    stream, warm_up, count = contender(name, *arguments)
    points = samples(name, 200, 1)[:warm_up] + samples(name, 500, 2)[:count]
    with threadpool_limits(1):
        began, results = time.process_time(), stream(points)
        for _ in range(warm_up):
            next(results)
        ready, found, end = time.process_time(), list(results), time.process_time()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return 1e3 * (end - ready) / count, ready - began, megabytes, found


def reference(name):
    """Costs and central differences at the checked points, and the lines that bind at any."""
    opf, found, lines = RobustOPF(study(name).system, solver="piqp"), [], set()
    for context, box, errors in samples(name, 500, 2)[:CHECKED]:
        theta = np.array([box.center_mw, box.half_width_mw])
        moves = 5e-5 * np.eye(theta.size).reshape(-1, *theta.shape)
        boxes = [Box(*t) for t in (theta, *(theta + moves), *(theta - moves))]
        dispatches = list(solve_series(opf, [context] * len(boxes), boxes))
        here, *costs = (ExceedanceCost()(dispatch, errors).value for dispatch in dispatches)
        found.append((here, -np.diff(np.reshape(costs, (2, -1)), axis=0)[0] / 1e-4))
        lines.update(solved_of(dispatches[0]).needed.lines)
    return found, sorted(lines)


def compare(name):
    truth, lines = reference(name)
    plan = {f"pomodel {solver}": (ours, solver) for solver in ("highs", "piqp")}
    plan |= {back_end: (theirs, back_end, None) for back_end in BACK_ENDS}
    if name != "case5":
        plan |= {f"{b}, {len(lines)} binding lines": (theirs, b, lines) for b in BACK_ENDS}
    rows = {}
    for label, contender in plan.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            milliseconds, setup, megabytes, found = process.submit(
                measure, name, *contender
            ).result()
        pairs = [(a, b) for a, b in zip(found, truth, strict=False) if a is not None]
        cost, slope = np.transpose(
            [
                [np.linalg.norm(x - y) / np.linalg.norm(y) for x, y in zip(*p, strict=True)]
                for p in pairs
            ]
            or [[np.nan] * 2]
        )
        rows[label] = {
            "ms": milliseconds,
            "set-up s": setup,
            "peak MB": megabytes,
            "unsolved": sum(each is None for each in found),
            "median cost error": np.median(cost),
            "median gradient error": np.median(slope),
            "worst": slope.max(),
        }
    table = pd.DataFrame(rows).T
    table.insert(1, "speed-up", table.ms[list(BACK_ENDS)].min() / table.ms)
    return table


if __name__ == "__main__":
    for name in sys.argv[1:] or ("case5", "rts"):
        print(name, compare(name).to_string(float_format="{:.3g}".format), sep="\n", flush=True)
