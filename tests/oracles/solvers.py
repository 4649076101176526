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
    opf, found = RobustOPF(case.system, solver=solver), []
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
    gaps = [[np.abs(a - b).max() / np.abs(a).max() for a, b in zip(*p, strict=True)] for p in pairs]
    return np.max(gaps, axis=0)


def policy_disagreement(solver, epochs):
    case, settings = study("case5"), Settings(epochs=epochs, batch_size=4)
    runs = [
        fit("p-all", RobustOPF(case.system, solver=s), case.train, settings)
        for s in ("highs", solver)
    ]
    assert not runs[1].fallbacks
    return np.abs(runs[0].policy.map.weights - runs[1].policy.map.weights).max()
