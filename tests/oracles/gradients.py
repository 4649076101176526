"""The gradients of the OPF's solution and of each loss, against central differences."""

import warnings
from collections import Counter

import numpy as np

from pomodel import Box, InfeasibleError, RobustOPF
from tests.oracles.differences import verdict
from tests.support import loss_and_gradient, random_points, study
from training import CVaR, ExceedanceCost, RedispatchCost, Settings, fit

STEP = 1e-5
"""In standard deviations of the error. Rounding in x* can reach 1e-8 MW."""

LOSSES = {
    "cost": ExceedanceCost(),
    "cvar": CVaR(risk=0.05, multiplier=200, multiplier_step=0, threshold_step=0, threshold_mw=0.5),
}
DECISIONS = ["dispatch_mw", "reserve_up_mw", "reserve_down_mw", "curtailment_mw", "participation"]


def decisions(dispatch):
    """The values of the DECISIONS, in the order of a Jacobian's rows."""
    generators = dispatch.generators
    providers = generators.loc[dispatch.participation.index]
    parts = [
        generators.dispatch_mw,
        providers.reserve_up_mw,
        providers.reserve_down_mw,
        dispatch.resources.curtailment_mw,
        dispatch.participation.to_numpy().ravel(),
    ]
    return np.concatenate(parts)


def check_solution(opf, step, context, box):
    """The verdict on the Jacobian of the decisions by the box."""
    # Keep the steps away from σ = 0, where only one side exists.
    theta = np.array([box.center_mw, box.half_width_mw + 0.01])
    try:
        explanation = opf.solve(context, Box(*theta)).explain()
    except InfeasibleError:
        return "infeasible"
    jacobian = explanation.jacobian(DECISIONS, ["center_mw", "half_width_mw"])

    def solution(theta):
        return decisions(opf.solve(context, Box(*theta)))

    return verdict(jacobian.to_numpy().T, solution, theta, step)


def check_weights(opf, case, policy, losses, rng):
    """The verdict on each loss's gradient by the weights, for a random context and weights."""
    period = case.train.take(rng.integers(len(case.train), size=1))
    context = period.context(case.system, 0)
    weights = policy.map.weights + 0.3 * rng.standard_normal(policy.map.weights.shape)
    errors = case.train.errors_mw[rng.integers(len(case.train), size=100)]
    if opf.recourse == "redispatch":  # It works with the actual outputs, which cannot be negative.
        capacity = np.array([resource.capacity_mw for resource in case.system.resources])
        errors = errors.clip(-context.forecast_mw, capacity - context.forecast_mw)
    dispatches = {}  # All losses share them.

    def dispatch(weights):
        key = weights.tobytes()
        if key not in dispatches:
            (box,) = policy.with_weights(weights).sets(period)
            dispatches[key] = opf.solve(context, box)
        return dispatches[key]

    def judge(loss):
        _, gradient = loss_and_gradient(opf, policy.with_weights(weights), loss, period, [errors])
        return verdict(gradient, lambda near: loss(dispatch(near), errors).value, weights, STEP)

    try:
        dispatch(weights)
    except InfeasibleError:
        return dict.fromkeys(losses, "infeasible")
    return {name: judge(loss) for name, loss in losses.items()}


def count_verdicts(opf, case, policy, losses, count):
    rng = np.random.default_rng(1)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        verdicts = [check_weights(opf, case, policy, losses, rng) for _ in range(count)]
    return {name: Counter(each[name] for each in verdicts) for name in losses}


def check(name, count):
    """How often each verdict occurs in a study, for x* and for both affine losses."""
    case = study(name)
    opf = RobustOPF(case.system, solver="piqp")
    policy = fit("p-all", opf, case.train, Settings(epochs=0)).policy
    step = STEP * case.train.errors_mw.std(axis=0).mean()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        verdicts = [check_solution(opf, step, *point) for point in random_points(case, count)]
    return {"x*": Counter(verdicts)} | count_verdicts(opf, case, policy, LOSSES, count)


def check_redispatch(name, count):
    """How often each verdict occurs in a study, for the gradient through both stages."""
    case = study(name)
    opf = RobustOPF(case.system, solver="piqp", recourse="redispatch")
    policy = fit("p-all", opf, case.train, Settings(epochs=0)).policy
    # Most of the starting bounds are clipped, and their gradient of 0 would prove little.
    policy = policy.with_weights(policy.map.weights / 3)
    return count_verdicts(opf, case, policy, {"redispatch": RedispatchCost()}, count)
