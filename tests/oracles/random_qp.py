"""Random QPs around a planted solution."""

import numpy as np
import pyomo.environ as pyo


def random_qp(seed, duplicated=False, weak=False, decades=0, linear=False):
    """(model, x*). Parameters t[0..3] move the costs, bounds, coefficients and curvature.

    With `decades`, rows, variables and the objective are rescaled by up to that many powers of 10.
    """
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 9))
    active = n if linear else int(rng.integers(1, n - 1))
    m = active + weak + 4
    root = rng.standard_normal((n, n))
    P = np.zeros((n, n)) if linear else root @ root.T + 0.1 * np.eye(n)
    A = rng.standard_normal((m, n))
    x = rng.standard_normal(n)
    y = np.where(np.arange(m) < active, rng.uniform(0.5, 2, m), 0)
    b = A @ x + np.where(np.arange(m) < active + weak, 0, rng.uniform(0.5, 2, m))
    q = -P @ x - A.T @ y
    dq = rng.standard_normal(n)
    db = rng.standard_normal(m)
    dA = rng.standard_normal((m, n))
    rows = list(range(m))
    if duplicated:
        rows += [0, active - 1, 0]
    unit = 10 ** rng.uniform(-decades, decades, n)
    row_scale = 10 ** rng.uniform(-decades, decades, len(rows))
    (cost,) = 10 ** rng.uniform(-decades, decades, 1)

    model = pyo.ConcreteModel()
    model.t = t = pyo.Param(range(4), initialize=0.0, mutable=True)
    model.x = pyo.Var(range(n))
    z = [model.x[j] / unit[j] for j in range(n)]

    @model.Constraint(range(len(rows)))
    def row(_, k):
        i = rows[k]
        left = sum((A[i, j] + dA[i, j] * t[2]) * z[j] for j in range(n))
        right = b[i] + db[i] * t[1]
        if i == 0 and seed % 3 == 0:
            return row_scale[k] * left == row_scale[k] * right
        return row_scale[k] * left <= row_scale[k] * right

    quadratic_cost = sum(P[i, j] / 2 * z[i] * z[j] for i, j in np.argwhere(P))
    linear_cost = sum((q[j] + dq[j] * t[0]) * z[j] for j in range(n))
    model.cost = pyo.Objective(expr=cost * (pyo.exp(t[3]) * quadratic_cost + linear_cost))
    return model, x * unit
