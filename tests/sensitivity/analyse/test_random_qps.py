"""Derivatives of seeded random QPs against finite differences, and adjoint against forward."""

import numpy as np
import pytest

from sensitivity import Problem
from tests.oracles.random_qp import random_qp

pytestmark = pytest.mark.filterwarnings(
    "ignore::sensitivity.KinkWarning",
    "ignore::sensitivity.NotUniqueWarning",
    "ignore::sensitivity.FallbackWarning",
)

KINDS = {
    "plain": {},
    "linear": {"linear": True, "duplicated": True},
    "duplicated": {"duplicated": True},
    "weak": {"weak": True},
    "scaled": {"decades": 4},
    "all": {"duplicated": True, "weak": True, "decades": 3},
}


def one_sided(problem, k, step):
    """A second-order difference, written without the package's own checker."""
    values = []
    for share in (0, 0.5, 1):
        problem.model.t[k] = share * step
        solution = problem.solve()
        values.append(np.append(solution.variables, solution.objective))
    problem.model.t[k] = 0
    return (4 * values[1] - values[2] - 3 * values[0]) / step, values[0]


@pytest.mark.parametrize("seed", [*range(6), 18, 21, 31])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_derivatives(kind, seed):
    model, planted = random_qp(seed, **KINDS[kind])
    problem = Problem(model, solver=("highs", "piqp")[seed % 2])
    solution = problem.solve()
    assert solution.variables.to_numpy() == pytest.approx(planted, rel=1e-8)
    for side, step in (("right", 1e-6), ("left", -1e-6)):
        ours = np.vstack([solution.jacobian(side=side), solution.objective_gradient(side=side)])
        for k in range(4):
            theirs, size = one_sided(problem, k, step)
            assert ours[:, k] / size == pytest.approx(theirs / size, rel=2e-4, abs=2e-4)

    states = solution.constraints.state.value_counts()
    assert states.get("weakly active", 0) == KINDS[kind].get("weak", 0)
    assert states.get("redundant", 0) == 3 * KINDS[kind].get("duplicated", 0)
    assert (len(solution.kinks()) > 0) == KINDS[kind].get("weak", False)
    assert solution.check().agrees.all()

    rng = np.random.default_rng(seed)
    on_x = rng.standard_normal(len(planted)) / planted
    duals = solution.duals[solution.constraints.unique & (solution.duals != 0)]
    on_y = rng.standard_normal(len(duals)) / duals
    adjoint = solution.adjoint(on_x, on_y)
    for name in adjoint.index:
        forward = solution.forward({name: 1})
        product = forward.variables @ on_x + forward.duals[on_y.index] @ on_y
        assert adjoint[name] == pytest.approx(product, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_the_active_set_changes_at_the_ends_of_an_exact_range(seed):
    model, _ = random_qp(seed, duplicated=seed % 2)
    problem = Problem(model)
    solution = problem.solve()
    ranges, active = solution.ranges(), solution.constraints.slack == 0
    assert ranges.exact.tolist() == [True, True, False, False]
    for k in (0, 1):
        for end in ("lower", "upper"):
            value, culprit = ranges.iloc[k][[end, f"{end}_ended_by"]]
            model.t[k] = 0.999 * np.clip(value, -1e3, 1e3)
            assert (problem.solve().constraints.slack == 0).equals(active)
            if culprit:
                model.t[k] = 1.001 * value
                assert (problem.solve().constraints.slack == 0)[culprit] != active[culprit]
        model.t[k] = 0


@pytest.mark.parametrize("seed", range(4))
def test_solving_again_equals_a_fresh_build(seed):
    used, fresh = (random_qp(seed, duplicated=True)[0] for _ in range(2))
    problem = Problem(used)
    problem.solve()
    for model in (used, fresh):
        model.t.store_values({0: 0.3, 1: -0.1, 2: 0.05, 3: 0.4})
    again, first = problem.solve(), Problem(fresh).solve()
    assert again.variables.equals(first.variables)
    assert again.jacobian().equals(first.jacobian())
