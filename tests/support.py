"""Studies and points that tests and benchmarks share."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from cases import load_study
from pomodel import Box, Dispatch, RobustOPF
from pomodel.network.period_batch import Periods
from pomodel.opf import compile_opf
from pomodel.plan import plan
from pomodel.set_batch import Sets
from training import SGD, Recipe, train

DATA = Path(__file__).parent / "data"
ROOT = DATA.parent.parent
REFERENCE = json.loads((DATA / "robust_opf.json").read_text())

IPOPT = pytest.param("ipopt", marks=pytest.mark.slow)

study = cache(load_study)


def opfs_of(system, recourse="affine"):
    """Builds the system's OPF for any kind of set."""
    return cache(lambda kind: RobustOPF(system, set_type=kind, solver="piqp", recourse=recourse))


def reference_point(entry):
    """(system, context, box) of an entry of the reference file."""
    system, point = study(entry["study"]).system, entry["point"]
    box = Box(
        *([point[key][j] for j in system.resource_names] for key in ("center_mw", "half_width_mw"))
    )
    return system, system.context(point["demand_mw"], point["forecast_mw"]), box


def random_points(case, count, seed=0):
    """Training contexts with boxes from narrow to far too wide, within the physical range."""
    rng = np.random.default_rng(seed)
    history = case.train
    capacity = np.array([resource.capacity_mw for resource in case.system.resources])
    size = history.errors_mw.std(axis=0)
    points = []
    for row in rng.integers(len(history), size=count):
        context = history.context(case.system, row)
        lower, upper = size * rng.uniform(0.2, 4, (2, len(size)))
        lower = np.minimum(lower, context.forecast_mw)
        upper = np.minimum(upper, capacity - context.forecast_mw)
        points.append((context, Box((upper - lower) / 2, (upper + lower) / 2)))
    return points


def add_storage(opf, source, sink, most_mw=60):
    """Charge at one bus and deliver at another, with a loss, a wear cost, and a share of errors."""
    model, farm = opf.model, opf.system.resource_names[0]
    model.efficiency = pyo.Param(initialize=0.95, mutable=True)
    model.charge = pyo.Var(bounds=(0, most_mw))
    model.follow = pyo.Var(bounds=(0, 0.3))
    model.net_injection[source] -= model.charge
    model.net_injection[sink] += model.efficiency * model.charge
    model.net_response[sink, farm] -= model.follow
    model.wear_cost = pyo.Expression(expr=0.01 * model.charge**2 + 2000 * model.follow**2)
    model.objective.expr += model.wear_cost
    return opf


def power_flow(network, injection):
    """Flows from bus angles by dense algebra. It shares no code with the toolkit."""
    lines, buses = network.lines, list(network.buses.index)
    incidence = np.zeros((len(lines), len(buses)))
    for k, (start, end) in enumerate(zip(lines.from_bus, lines.to_bus, strict=True)):
        incidence[k, buses.index(start)], incidence[k, buses.index(end)] = 1, -1
    per_angle = incidence / lines.reactance.to_numpy()[:, None]
    return per_angle @ np.linalg.pinv(incidence.T @ per_angle) @ injection.loc[buses].to_numpy()


def loss_and_gradient(opf, policy, loss, history, errors):
    """The mean loss of all periods and its gradient, read from one step of `train`.

    `errors` has a sample for each period.
    """
    recipe = Recipe(
        loss=loss,
        sampler=lambda _, row, rng: errors[row],
        optimiser=SGD(1.0),
        epochs=1,
        batch_size=len(history) // (opf.system.horizon or 1),
    )
    run = train(opf, policy, history, recipe)
    assert run.samples == len(history)
    return run.curve.loss.item(), policy.map.weights - run.policy.map.weights


def dispatches(opf, contexts, sets, starts=None):
    """The dispatch of each context, from one call of `plan` as training and scoring make it."""
    batch = Sets.of(sets, opf.set_type, opf.system.resource_names)
    found = {}
    for solved in plan(compile_opf(opf), opf.solver, Periods.of(contexts), batch, starts):
        for row in solved.rows.tolist():
            found[row] = Dispatch(opf.system, contexts[row], sets[row], solved.plan_of(row))
    return [found[row] for row in range(len(contexts))]
