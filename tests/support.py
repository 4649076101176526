"""Studies and points that tests and benchmarks share."""

import json
from functools import cache
from pathlib import Path

import numpy as np

from cases import load_study
from pomodel import Box
from training.data.history import contexts

DATA = Path(__file__).parent / "data"
ROOT = DATA.parent.parent
REFERENCE = json.loads((DATA / "robust_opf.json").read_text())

study = cache(load_study)


def reference_point(entry):
    """(system, context, box) of an entry of the reference file."""
    system, point = study(entry["study"]).system, entry["point"]
    box = Box(
        *([point[key][j] for j in system.resource_names] for key in ("center_mw", "half_width_mw"))
    )
    return system, system.context(point["demand_mw"], point["forecast_mw"]), box


def random_points(case, count, seed=0):
    """Training contexts with boxes from narrow to far too wide, within the physical range."""
    rng, history = np.random.default_rng(seed), case.train
    capacity = np.array([resource.capacity_mw for resource in case.system.resources])
    size = history.errors_mw.std(axis=0)
    points = []
    for context in contexts(history, case.system, rng.integers(len(history), size=count)):
        lower, upper = size * rng.uniform(0.2, 4, (2, len(size)))
        lower = np.minimum(lower, context.forecast_mw)
        upper = np.minimum(upper, capacity - context.forecast_mw)
        points.append((context, Box((upper - lower) / 2, (upper + lower) / 2)))
    return points
