"""A batch's solve and gradient, in `Layer` and in cvxpylayers: python -m docs.benchmarks.layers.

Each call has inputs that no earlier one had. A back end counts only if its results agree with ours.
With the argument `memory`, it follows the memory of the process through 10,000 calls.
"""

import sys
import time
import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
import psutil
import pyomo.environ as pyo
import torch
from cvxpylayers.torch import CvxpyLayer
from threadpoolctl import threadpool_limits

from docs.benchmarks.harness import resident_mb
from docs.benchmarks.peer import BACK_ENDS, BASE, Peer
from docs.tools.publish import publish
from pomodel import Box, build_model, read_network
from sensitivity.torch import Layer
from tests.support import study

BATCH = 32
TURNS = 5
CALLS = 6
TIGHT_SCS = {"solver": "DIFFCP", "solver_args": {"solve_method": "SCS", "eps": 1e-6}}
BACK_ENDS = BACK_ENDS | {"SCS": TIGHT_SCS}


class Pair(NamedTuple):
    """One model stated twice. `draw(rng)` gives a batch of inputs, and each layer one output."""

    ours: Any
    theirs: Any
    draw: Any


def peer(problem, inputs, output):
    return lambda options: CvxpyLayer(problem, inputs, [output], **options)


def dense_qp(size=20, rows=10):
    """Costs and limits vary so much that hardly two members share an active set."""
    rng = np.random.default_rng(0)
    root = rng.normal(size=(size, size)) / size**0.5
    A = rng.normal(size=(rows, size))
    P = root @ root.T + 0.1 * np.eye(size)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(-1, 1))
    m.q = pyo.Param(range(size), mutable=True)
    m.b = pyo.Param(range(rows), mutable=True)
    x = np.array(list(m.x.values()))
    m.limit = pyo.Constraint(range(rows), rule=lambda m, i: A[i] @ x <= m.b[i])
    m.cost = pyo.Objective(expr=x @ P @ x / 2 + sum(m.q[j] * m.x[j] for j in m.x))

    x = cp.Variable(size)
    q = cp.Parameter(size)
    b = cp.Parameter(rows)
    cost = cp.quad_form(x, P) / 2 + q @ x
    problem = cp.Problem(cp.Minimize(cost), [A @ x <= b, x >= -1, x <= 1])
    return Pair(
        Layer(m, [m.q, m.b], [m.x]),
        peer(problem, [q, b], x),
        lambda rng: (rng.normal(size=(BATCH, size)), rng.uniform(0.1, 2, (BATCH, rows))),
    )


def battery(hours=24, weight=1.0):
    m = pyo.ConcreteModel()
    m.price = pyo.Param(range(hours), mutable=True)
    m.charge = pyo.Var(range(hours), bounds=(0, 1))
    m.discharge = pyo.Var(range(hours), bounds=(0, 1))
    m.energy = pyo.Var(range(hours), bounds=(0, 4))

    @m.Constraint(range(hours))
    def balance(m, t):
        return m.energy[t] == (m.energy[t - 1] if t else 2) + 0.9 * m.charge[t] - m.discharge[t]

    m.bought = pyo.Expression(range(hours), rule=lambda m, t: m.charge[t] - m.discharge[t])
    m.cost = pyo.Objective(expr=sum(m.price[t] * m.bought[t] for t in range(hours)))

    price = cp.Parameter(hours)
    charge, discharge, energy = (cp.Variable(hours) for _ in range(3))
    before = cp.hstack([np.array([2.0]), energy[:-1]])
    powers = cp.hstack([charge, discharge])
    limits = [energy == before + 0.9 * charge - discharge, energy >= 0, energy <= 4]
    cost = price @ (charge - discharge) + weight * (cp.sum_squares(powers) + cp.sum_squares(energy))
    problem = cp.Problem(cp.Minimize(cost), [*limits, powers >= 0, powers <= 1])
    usual = 50 + 20 * np.sin(np.arange(hours) * 4 * np.pi / hours)
    return Pair(
        Layer(m, [m.price], [m.discharge], regularization=weight),
        peer(problem, [price], discharge),
        lambda rng: (usual + rng.normal(0, 8, (BATCH, hours)),),
    )


def robust_opf(weight=1e-2):
    """The whole model, with every line. The peer works in per-unit."""
    system = study("case5").system
    m = build_model(system, None, Box([0, 0], [1, 1]), regularization=weight)
    inputs = [m.demand_mw, m.forecast_mw, m.center_mw, m.half_width_mw]
    nominal = system.context()

    def theirs(options):
        layer = Peer(system, Box, weight, options).layer
        return lambda *values: (BASE * layer(*(value / BASE for value in values))[0],)

    def draw(rng):
        demand = nominal.demand_mw * rng.uniform(0.7, 1, (BATCH, 5))
        forecast = nominal.forecast_mw * rng.uniform(0.5, 1.1, (BATCH, 2))
        return demand, forecast, rng.normal(0, 2, (BATCH, 2)), rng.uniform(10, 40, (BATCH, 2))

    return Pair(Layer(m, inputs, [m.dispatch]), theirs, draw)


def dc_opf(weight=1e-2):
    """With bus angles, as a user would write it, in per-unit."""
    network = read_network("pglib:case118_ieee")
    buses = network.buses
    lines = network.lines
    units = network.generators
    start = buses.index.get_indexer(lines.from_bus)
    end = buses.index.get_indexer(lines.to_bus)
    site = buses.index.get_indexer(units.bus)
    x = lines.reactance.to_numpy()
    limit = lines.limit_mw.to_numpy() / BASE
    price = units.energy_price.to_numpy()
    pmax = units.pmax_mw.to_numpy() / BASE

    m = pyo.ConcreteModel()
    m.demand = pyo.Param(range(len(buses)), mutable=True)
    m.p = pyo.Var(range(len(units)), bounds=lambda m, g: (0, pmax[g]))
    m.angle = pyo.Var(range(len(buses)))
    flow = [(m.angle[start[k]] - m.angle[end[k]]) / x[k] for k in range(len(lines))]
    m.reference = pyo.Constraint(expr=m.angle[0] == 0)
    m.rating = pyo.Constraint(range(len(lines)), rule=lambda m, k: (-limit[k], flow[k], limit[k]))

    @m.Constraint(range(len(buses)))
    def balance(m, b):
        inflow = sum(flow[k] for k in np.flatnonzero(end == b))
        outflow = sum(flow[k] for k in np.flatnonzero(start == b))
        return sum(m.p[g] for g in np.flatnonzero(site == b)) + inflow - outflow == m.demand[b]

    m.cost = pyo.Objective(expr=sum(price[g] * p + BASE * weight * p**2 for g, p in m.p.items()))

    demand = cp.Parameter(len(buses))
    p = cp.Variable(len(units))
    angle = cp.Variable(len(buses))
    at_bus = np.eye(len(buses))
    incidence = at_bus[start] - at_bus[end]
    flows = (incidence / x[:, None]) @ angle
    limits = [at_bus[site].T @ p - incidence.T @ flows == demand, angle[0] == 0]
    limits += [flows <= limit, flows >= -limit, p >= 0, p <= pmax]
    problem = cp.Problem(cp.Minimize(price @ p + BASE * weight * cp.sum_squares(p)), limits)
    nominal = buses.demand_mw.to_numpy() / BASE

    def draw(rng):
        level = rng.uniform(0.6, 1, (BATCH, 1))
        return (nominal * level * rng.uniform(0.95, 1.05, (BATCH, len(buses))),)

    return Pair(Layer(m, [m.demand], [m.p]), peer(problem, [demand], p), draw)


def loss(output):
    return (output * torch.linspace(1, 2, output.shape[1], dtype=torch.float64)).square().sum(dim=1)


def slopes(layer, values, step=1e-6):
    """The slope of each member's loss as all its inputs rise, by central differences."""
    above = layer(*(value + step for value in values))[0]
    below = layer(*(value - step for value in values))[0]
    return ((loss(above) - loss(below)) / (2 * step)).numpy()[:, None]


def solve_and_gradient(layer, values):
    tensors = [torch.tensor(value, requires_grad=True) for value in values]
    output = layer(*tensors)[0]
    loss(output).sum().backward()
    return output.detach().numpy(), np.hstack([tensor.grad.numpy() for tensor in tensors])


def median_times(layers, draw):
    """Each layer's median CPU time per member, in ms. They take turns, as speeds drift."""
    rng = np.random.default_rng(2)
    seconds = {name: [] for name in layers}
    for _ in range(TURNS):
        batches = [draw(rng) for _ in range(CALLS)]
        for name, layer in layers.items():
            for values in batches:
                began = time.process_time()
                solve_and_gradient(layer, values)
                seconds[name].append(time.process_time() - began)
    return {name: 1000 * np.median(each) / BATCH for name, each in seconds.items()}


def share_that_agrees(ours, theirs, tolerance):
    """The share of the members that agree."""
    error = np.linalg.norm(ours - theirs, axis=1) / (1e-9 + np.linalg.norm(ours, axis=1))
    return np.mean(error < tolerance)


def speed(models):
    """Each model's row for the page: against the fastest back end whose solutions are right."""
    rows = {}
    for label, model in models.items():
        pair = model()
        layers = {"ours": pair.ours} | {name: pair.theirs(how) for name, how in BACK_ENDS.items()}
        values = pair.draw(np.random.default_rng(1))
        results = {name: solve_and_gradient(layer, values) for name, layer in layers.items()}
        times = median_times(layers, pair.draw)
        ours = times["ours"]
        output, gradient = results["ours"]
        our_slopes = gradient.sum(axis=1, keepdims=True)
        share = share_that_agrees(slopes(pair.ours, values), our_slopes, 1e-3)
        print(f"{model.__name__}: {ours:.3f} ms per member; {share:.0%} match finite differences")
        correct = {}
        for name in BACK_ENDS:
            theirs = times[name]
            their_output, their_gradient = results[name]
            solutions = share_that_agrees(output, their_output, 1e-3)
            gradients = share_that_agrees(gradient, their_gradient, 1e-2)
            print(
                f"  {name:9}{theirs:8.3f} ms, {theirs / ours:5.1f} times as long; "
                f"{solutions:.0%} of solutions and {gradients:.0%} of gradients agree",
                flush=True,
            )
            if solutions > 0.9:
                correct[name] = theirs
        best = min(correct, key=correct.get)
        rows[label] = {
            "`Layer`, ms": f"{ours:.2f}",
            "cvxpylayers, ms": f"{correct[best]:.2f} ({best})",
            "Times as fast": f"{correct[best] / ours:.1f}",
        }
    return pd.DataFrame(rows).T.rename_axis("Model")


def memory():
    pair = battery()
    rng = np.random.default_rng(0)
    for call in range(1, 10_001):
        solve_and_gradient(pair.ours, [value[:4] for value in pair.draw(rng)])
        if call in (100, 1000, 10_000):
            print(f"{call:,} calls: {resident_mb():.1f} MB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    if hasattr(psutil.Process, "cpu_affinity"):  # Some back ends would use every core.
        psutil.Process().cpu_affinity(psutil.Process().cpu_affinity()[:1])
    with threadpool_limits(1):
        if sys.argv[1:] == ["memory"]:
            memory()
        else:
            models = {
                "A dense QP with 20 variables": dense_qp,
                "A battery over 24 hours": battery,
                "The 5-bus robust OPF": robust_opf,
                "A DC OPF of 118 buses": dc_opf,
            }
            publish("layers", speed(models), "layers")
