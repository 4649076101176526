"""The gradients of the OPF's solution and of each loss, against central differences."""

from collections import Counter

import numpy as np

from pomodel import Box, Dispatch, RobustOPF
from pomodel.dispatch import solved_of
from pomodel.engine.series import solve_series
from pomodel.opf import compile_opf
from sensitivity.analyse.analysis import Analysis
from tests.oracles.differences import verdict
from tests.support import loss_and_gradient, random_points, study
from training import CVaR, ExceedanceCost, PooledErrors, RedispatchCost, Settings
from training.data.history import contexts
from training.methods.presets import default_preset
from training.methods.task import Task
from training.policy.policy import physical_range

STEP = 1e-5
"""In standard deviations of the error. Rounding in x* can reach 1e-8 MW."""

LOSSES = {
    "cost": ExceedanceCost(),
    "cvar": CVaR(risk=0.05, multiplier=200, multiplier_step=0, threshold_step=0, threshold_mw=0.5),
}


def solver_at(opf, context, box):
    """Solves this context for nearby boxes, each from the first one's screen."""
    first = next(solve_series(opf, [context], [box]))
    if not isinstance(first, Dispatch):
        return None
    return lambda near: next(solve_series(opf, [context], [near], [solved_of(first).needed]))


def check_solution(opf, step, context, box):
    # Keep the steps away from σ = 0, where only one side exists.
    theta = np.array([box.center_mw, box.half_width_mw + 0.01])
    solve = solver_at(opf, context, Box(*theta))
    if solve is None:
        return "infeasible"
    optimum, compiled = solved_of(solve(Box(*theta))).optimum, compile_opf(opf)
    size = len(compiled.generators.owner)
    places = np.concatenate([compiled.positions[name] for name in ("center_mw", "half_width_mw")])
    analysis = Analysis(optimum, opf.solver)
    jacobian = np.array([analysis.sides(k).right.slopes[0][:size] for k in places])
    return verdict(jacobian, lambda t: solved_of(solve(Box(*t))).optimum.x[:size], theta, step)


def check_weights(opf, case, policy, losses, rng):
    row = rng.integers(len(case.train), size=1)
    weights = policy.map.weights + 0.3 * rng.standard_normal(policy.map.weights.shape)
    policy, (context,) = policy.with_weights(weights), contexts(case.train, case.system, row)
    features = policy.features(case.train.take(row), policy.demand_shares)
    errors = case.train.errors_mw[rng.integers(len(case.train), size=100)]
    if opf.recourse == "redispatch":  # It works with the actual outputs, which cannot be negative.
        errors = errors.clip(*physical_range(policy, context.forecast_mw))

    def box(w):
        return policy.shape(
            policy.with_weights(w).map(features)[0], physical_range(policy, context.forecast_mw)
        )

    solve, solved = solver_at(opf, context, box(weights)), {}
    if solve is None:
        return dict.fromkeys(losses, "infeasible")

    def dispatch(w):
        if w.tobytes() not in solved:
            solved[w.tobytes()] = solve(box(w))
        return solved[w.tobytes()]

    verdicts, batch = {}, ([context], features, [errors])
    for name, loss in losses.items():
        gradient = loss_and_gradient(opf, policy, loss, *batch)[1]
        verdicts[name] = verdict(
            gradient, lambda w, f=loss: f(dispatch(w), errors).value, weights, STEP
        )
    return verdicts


def check(name, count):
    """How often each verdict occurs, for x* and for both losses."""
    case, rng = study(name), np.random.default_rng(1)
    opf = RobustOPF(case.system, solver="piqp")
    policy, _ = default_preset(Task("p-all", opf, case.train, Settings()), PooledErrors(case.train))
    step = STEP * policy.shape.unit_mw.mean()
    counts = {
        "x*": Counter(check_solution(opf, step, *point) for point in random_points(case, count))
    }
    verdicts = [check_weights(opf, case, policy, LOSSES, rng) for _ in range(count)]
    return counts | {loss: Counter(each[loss] for each in verdicts) for loss in LOSSES}


def check_redispatch(name, count):
    """The same for the gradient through both stages."""
    case, rng = study(name), np.random.default_rng(1)
    opf = RobustOPF(case.system, solver="piqp", recourse="redispatch")
    policy, _ = default_preset(Task("p-all", opf, case.train, Settings()), PooledErrors(case.train))
    # Most of the starting bounds are clipped, and their gradient of 0 would prove little.
    policy = policy.with_weights(policy.map.weights / 3)
    losses = {"redispatch": RedispatchCost()}
    verdicts = [check_weights(opf, case, policy, losses, rng) for _ in range(count)]
    return {"redispatch": Counter(each["redispatch"] for each in verdicts)}
