"""How far another solver's results are from those of HiGHS."""

import warnings

import numpy as np

from pomodel import InfeasibleError, RobustOPF
from sensitivity import FallbackWarning
from tests.support import random_points, study
from training import Settings, fit


def answers(name, solver, count):
    """x* and its Jacobian with respect to the set, at each point. A fallback is an error here."""
    case = study(name)
    opf = RobustOPF(case.system, solver=solver)
    found = []
    for point in random_points(case, count, seed=5):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", FallbackWarning)
            try:
                solution = opf.solve(*point).explain().solution
            except InfeasibleError:
                continue
            jacobian = solution.jacobian(wrt=["center_mw", "half_width_mw"])
        assert solution.solver.startswith(solver)
        found.append((solution.variables.to_numpy(), jacobian.to_numpy()))
    return found


def disagreement(name, solver, count):
    """The largest relative difference to HiGHS, in x* and in the Jacobian."""
    pairs = zip(answers(name, "highs", count), answers(name, solver, count), strict=True)
    differences = []
    for expected, found in pairs:
        differences.append(list(map(relative_difference, expected, found)))
    return np.max(differences, axis=0)


def relative_difference(expected, found):
    return np.abs(expected - found).max() / np.abs(expected).max()


def policy_disagreement(solver, epochs):
    """The largest difference to HiGHS in the weights of a trained policy."""
    case = study("case5")
    settings = Settings(epochs=epochs, batch_size=4)
    expected = fit("p-all", RobustOPF(case.system, solver="highs"), case.train, settings)
    found = fit("p-all", RobustOPF(case.system, solver=solver), case.train, settings)
    assert not found.fallbacks
    return np.abs(expected.policy.map.weights - found.policy.map.weights).max()
