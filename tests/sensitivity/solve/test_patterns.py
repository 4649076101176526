import numpy as np
import pytest
import scipy.sparse as sp

from sensitivity.qp import QP
from sensitivity.solve.kkt import factorise
from sensitivity.solve.patterns import border_last, peeled
from sensitivity.sparse import Triplets, diagonal


@pytest.mark.parametrize("seed", range(3))
def test_a_peeled_solve_matches_a_dense_one(seed):
    """Six curved variables in three rows, and a chain of five flat ones that hangs on them."""
    rng = np.random.default_rng(seed)
    A = np.zeros((8, 11))
    A[:, :6], A[3:, 6:] = rng.normal(size=(8, 6)), np.tril(rng.uniform(1, 2, (5, 5)))
    curvature, bounds = np.append(rng.uniform(1, 2, 6), np.zeros(5)), np.zeros(19)
    qp = QP(diagonal(curvature), np.zeros(11), Triplets.of(sp.csr_matrix(A)), bounds, bounds)
    side = np.append(np.ones(8), np.zeros(11)).astype(np.int8)
    kkt = factorise(qp, side, peel=True)
    variables, rows = peeled(kkt.matrix, 11)
    assert (list(variables), list(rows - 11)) == ([10, 9, 8, 7, 6], [7, 6, 5, 4, 3])
    rhs = rng.normal(size=19)
    expected = np.linalg.solve(kkt.matrix.toarray(), rhs)
    assert kkt.solve_shifted(rhs) == pytest.approx(expected, rel=1e-6, abs=1e-7)


def test_blocks_with_a_border_are_solved_with_the_border_last():
    """Sixty groups of three variables have a row each, and two more rows join them all."""
    rng = np.random.default_rng(0)
    A = np.vstack([rng.normal(size=(2, 180)), sp.block_diag(rng.normal(size=(60, 1, 3))).toarray()])
    bounds = np.zeros(242)
    qp = QP(diagonal(np.ones(180)), np.zeros(180), Triplets.of(sp.csr_matrix(A)), bounds, bounds)
    kkt = factorise(qp, np.append(np.ones(62), np.zeros(180)).astype(np.int8))
    assert set(border_last(kkt.matrix)[-2:]) == {180, 181}
    rhs = rng.normal(size=242)
    assert kkt.refine(rhs) == pytest.approx(np.linalg.solve(kkt.matrix.toarray(), rhs))
