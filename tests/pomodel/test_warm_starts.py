"""Whatever is left out of a solve at first, its result is that of the whole problem."""

import numpy as np
import pandas as pd
import pytest

from pomodel import Budget, RobustOPF
from pomodel.dispatch import placed_plan
from pomodel.formulation.compose import line_blocks
from sensitivity.core import WarmStart, WarmStarts
from sensitivity.solve import batch
from sensitivity.solve.solvers import highs
from tests.support import dispatches, random_points, study
from training import ExceedanceCost


@pytest.fixture(scope="module")
def whole():
    """RTS points with their dispatches, solved with every line and every generator."""
    case = study("rts")
    opf, points = RobustOPF(case.system, lines="all"), random_points(case, 3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pomodel.planning.fixing.PROVIDERS_PER_ROUND", 1000)
        return points, [opf.solve(*point) for point in points]


def start_from(dispatch):
    return placed_plan(dispatch).solved.warm_starts()[0]


def gradient(dispatch):
    score = ExceedanceCost()(dispatch, study("rts").train.errors_mw[:100])
    return np.concatenate([*dispatch.set_gradient(score.grad_a, score.grad_b).values()], axis=None)


def assert_same(dispatch, expected):
    assert dispatch.objective == pytest.approx(expected.objective, rel=1e-9)
    assert gradient(dispatch) == pytest.approx(gradient(expected), rel=1e-5, abs=1e-4)
    for table in ("generators", "participation", "buses"):
        pd.testing.assert_frame_equal(getattr(dispatch, table), getattr(expected, table), atol=1e-5)


@pytest.mark.parametrize("solver", ["auto", "highs"])
def test_no_start_changes_the_result(whole, solver):
    opf, rng = RobustOPF(study("rts").system, solver=solver), np.random.default_rng(0)
    count = len(opf.model.generators)
    for (context, box), expected in zip(*whole, strict=True):
        needed = start_from(opf.solve(context, box))
        is_idle, limit = np.split(needed.resting, [-count])
        at_random = rng.integers(-1, 2, count).astype(np.int8)
        all_but_one = (np.arange(len(is_idle)) != 1).astype(np.int8)
        starts = [
            WarmStart(),
            needed,
            needed._replace(resting=np.append(is_idle, -limit)),
            WarmStart(line_blocks([0, 5]), resting=np.append(all_but_one, at_random)),
            WarmStart(resting=np.append(is_idle | 1, limit * 0 - 1), basis=np.ones(3, dtype=bool)),
        ]
        if solver == "highs":
            starts.append(needed._replace(basis=rng.permutation(needed.basis)))
        for dispatch in dispatches(opf, [context] * len(starts), [box] * len(starts), starts):
            assert_same(dispatch, expected)
            assert not dispatch.fallbacks


def test_a_start_from_what_was_needed_leaves_most_generators_out(whole):
    opf, (context, box) = RobustOPF(study("rts").system), whole[0][0]
    needed = start_from(opf.solve(context, box))
    table, limits = whole[1][0].generators, opf.system.network.generators
    side = needed.resting[-len(table) :]
    limit = np.where(side > 0, limits.pmax_mw, limits.pmin_mw)
    fixed = side != 0
    assert fixed.sum() > len(fixed) / 2
    assert table.dispatch_mw[fixed].to_numpy() == pytest.approx(limit[fixed], abs=1e-6)


def test_a_basis_spares_the_simplex_method_iterations(whole, monkeypatch):
    opf, (context, box) = RobustOPF(study("rts").system, solver="highs"), whole[0][0]
    needed, counts, final_basis = start_from(opf.solve(context, box)), [], highs._final_basis

    def counted(solver, qp):
        counts[-1] += solver.getInfo().simplex_iteration_count
        return final_basis(solver, qp)

    monkeypatch.setattr(highs, "_final_basis", counted)
    for start in (needed, needed._replace(basis=None)):
        counts.append(0)
        dispatches(opf, [context], [box], [start])
    assert counts[0] < 0.75 * counts[1]


def test_a_budget_set_is_solved_alike_with_and_without_fixing(monkeypatch):
    case = study("rts")
    contexts, boxes = zip(*random_points(case, 4, seed=1), strict=True)
    sets = [Budget(b.center_mw, b.half_width_mw, np.zeros(4), 2.5, 1.5) for b in boxes]
    opf = RobustOPF(case.system, set_type=Budget)
    in_a_row = dispatches(opf, contexts, sets)
    monkeypatch.setattr("pomodel.planning.fixing.PROVIDERS_PER_ROUND", 1000)
    for dispatch, context, budget in zip(in_a_row, contexts, sets, strict=True):
        assert_same(dispatch, opf.solve(context, budget))


def test_the_polish_gets_away_from_a_degenerate_vertex(monkeypatch):
    """At this point, changing all blocked constraints at every step goes round in circles."""
    case, passed, polish = study("rts"), [], batch.polish_batch
    context, box = random_points(case, 40, seed=1)[33]
    budget = Budget(box.center_mw, box.half_width_mw, np.zeros(4), 2.5, 1.5)

    def limited(qp, start, max_steps):
        found, passes = polish(qp, start, min(max_steps, 100))
        passed.extend(passes)
        return found, passes

    expected = RobustOPF(case.system, set_type=Budget).solve(context, budget)
    monkeypatch.setattr(batch, "polish_batch", limited)
    dispatch = RobustOPF(case.system, set_type=Budget, solver="highs").solve(context, budget)
    assert passed
    assert all(passed)
    assert_same(dispatch, expected)


def test_a_generator_is_fixed_only_if_all_neighbours_agree():
    first = WarmStart((1,), resting=np.array([1, -1, 0, 1], np.int8))
    second = WarmStart((2,), resting=np.array([1, -1, 1, -1], np.int8))
    keys = np.array([[0, 1.0], [0, 2.0], [0, 3.0]])
    known = WarmStarts().with_added(keys, [first, second, WarmStart()])
    (both,) = known.near(np.array([[0, 1.2]]))
    assert (both.blocks, both.resting.tolist()) == ((1, 2), [1, -1, 0, 0])
