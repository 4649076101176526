"""Small degenerate LPs and QPs, made nasty in ways that keep their answer, and judged exactly."""

import re
import warnings
from contextlib import contextmanager, suppress
from fractions import Fraction
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from sensitivity import (
    ConditioningWarning,
    InfeasibleError,
    KinkWarning,
    Layer,
    NotUniqueWarning,
    Problem,
    SolverError,
)
from tests.oracles.exact_qp import solve_exactly

TRICKS = ("rows", "columns", "loose", "round-off", "shift", "penalty", "duplicates")
STEP = Fraction(1, 10**30)


class Plain(NamedTuple):
    """min ½|Fx|² + (q + t₀dq)·x  with (G + t₂dG)x ≤ h + t₁dh and x ≥ 0, in whole numbers.

    The first `equalities` rows hold with equality.
    """

    F: np.ndarray
    q: np.ndarray
    G: np.ndarray
    h: np.ndarray
    dq: np.ndarray
    dh: np.ndarray
    dG: np.ndarray
    equalities: int

    def solve(self, t=(0, 0, 0), tilt=0):
        """The exact (x, value), or None. The `tilt` is added to the costs, to break ties."""
        F, q, G, h, dq, dh, dG = (array.astype(object) for array in self[:-1])
        G = G + t[2] * dG
        h = h + t[1] * dh
        G = np.vstack([G, -G[: self.equalities]])
        h = np.concatenate([h, -h[: self.equalities]])
        return solve_exactly(F.T @ F, q + t[0] * dq + tilt, G, h)


def plain_problem(rng, penalty):
    """A random problem, perhaps infeasible. Few distinct numbers make degeneracy common."""

    def numbers(largest, *shape, density=1.0):
        return rng.integers(-largest, largest + 1, shape) * (rng.random(shape) < density)

    n = rng.integers(2, 7)
    m = rng.integers(2, 6)
    equalities = rng.integers(0, 2)
    F = numbers(2, rng.choice([0, 0, 1, n]), n, density=0.7)
    G = numbers(3, m, n, density=0.7)
    inside = rng.integers(0, 4, n)
    G[~G.any(axis=1), 0] = 1
    G[-1] = 1  # Keeps x bounded, so that loose limits change nothing.
    h = G @ inside + rng.choice([0, 0, 1, 3], m) * (np.arange(m) >= equalities)
    if rng.random() < 0.1:
        h -= rng.integers(0, 6, m)
    q = numbers(3, n)
    dq = numbers(2, n, density=0.6)
    dh = numbers(2, m, density=0.6)
    dG = numbers(1, m, n, density=0.3)
    dG[-1] = 0
    if penalty:  # Each of these columns relaxes a row at a high price, which moves with t₀.
        relief = -np.eye(m, dtype=int)[:, : rng.integers(1, m + 1)]
        prices = np.full(relief.shape[1], 10 ** rng.integers(4, 13))
        F, dG = (np.pad(matrix, [(0, 0), (0, len(prices))]) for matrix in (F, dG))
        G = np.hstack([G, relief])
        q = np.append(q, prices)
        dq = np.append(dq, prices)
    return Plain(F, q, G, h, dq, dh, dG, equalities)


def nasty_model(plain, rng, tricks):
    """(model, unit, shift, cost unit), where the plain x is model.z / unit − shift."""
    m, n = plain.G.shape
    ordinary = np.abs(plain.q) < 10

    def sizes(trick, low, high, count):
        return 10 ** rng.uniform(low, high, count) if trick in tricks else np.ones(count)

    def with_roundoff(bound):
        if "round-off" not in tricks:
            return bound
        return bound + int(rng.integers(-3, 4)) * (0.3 - 0.1 - 0.2) * (1 + 4 * abs(bound))

    unit = sizes("columns", -5, 5, n)
    (cost,) = sizes("rows", -5, 5, 1)
    shift = ("shift" in tricks) * ordinary * rng.normal(0, 10 ** rng.uniform(2, 6), n)
    model = pyo.ConcreteModel()
    model.t = t = pyo.Param(range(3), initialize=0.0, mutable=True)
    model.z = pyo.Var(range(n))
    model.rows = pyo.ConstraintList()
    x = [model.z[j] / unit[j] - shift[j] for j in range(n)]

    def dot(weights):
        return sum(float(w) * x[j] for j, w in enumerate(weights) if w)

    rows = list(range(m))
    if "duplicates" in tricks:
        rows.extend(rng.integers(m, size=3))
    for i, factor in zip(rows, sizes("rows", -6, 6, len(rows)), strict=True):
        left = factor * (dot(plain.G[i]) + t[2] * dot(plain.dG[i]))
        right = factor * (with_roundoff(float(plain.h[i])) + float(plain.dh[i]) * t[1])
        model.rows.add(left == right if i < plain.equalities else left <= right)
    for j, limit in enumerate(sizes("loose", 6, 15, n)):
        is_bound = rng.random(2) < 0.6
        zero = with_roundoff(0.0) * ordinary[j]
        if is_bound[0]:
            model.z[j].setlb((zero + shift[j]) * unit[j])
        else:
            model.rows.add(x[j] >= zero)
        if "loose" in tricks and is_bound[1]:
            model.z[j].setub((limit + shift[j]) * unit[j])
        elif "loose" in tricks:
            model.rows.add(x[j] <= limit)
    squares = sum(dot(row) ** 2 for row in plain.F) / 2
    model.cost = pyo.Objective(expr=cost * (squares + dot(plain.q) + t[0] * dot(plain.dq)))
    return model, unit, shift, cost


class Case(NamedTuple):
    """A plain problem, and the model that the tricks make of it."""

    plain: Plain
    tricks: set[str]
    model: pyo.ConcreteModel
    unit: np.ndarray
    shift: np.ndarray
    cost_unit: float


def case(seed):
    """The case of a seed. It has one trick for every second seed, and otherwise a random mix."""
    rng = np.random.default_rng(seed)
    tricks = {trick for trick in TRICKS if rng.random() < 0.5}
    if seed % 2:
        tricks = {TRICKS[seed // 2 % len(TRICKS)]}
    plain = plain_problem(rng, "penalty" in tricks)
    return Case(plain, tricks, *nasty_model(plain, rng, tricks))


def verdict(seed, solver="highs"):
    """Judge a `Problem` as "right", "warned" or "refused". A silent error fails an assertion."""
    return _verdict(seed, partial(judge_problem, solver=solver))


def layer_verdict(seed):
    """Judge a `Layer` that starts from another solution as "right", "warned" or "refused"."""
    return _verdict(seed, judge_layer)


def _verdict(seed, judge):
    nasty = case(seed)
    exact = nasty.plain.solve()
    try:
        return "right" if judge(nasty, exact, seed) else "warned"
    except InfeasibleError:
        assert exact is None, "a feasible problem was called infeasible"
        return "right"
    except SolverError:
        return "refused"


def judge_problem(nasty, exact, seed, solver):
    """Assert that a `Problem`'s numbers are right, and return whether it gave all that exist."""
    plain = nasty.plain
    with recorded() as caught:
        solution = Problem(nasty.model, solver).solve()
    if has_warning(caught, ConditioningWarning):
        return False
    assert exact is not None, "an infeasible problem was solved"
    assert_close(solution.objective / nasty.cost_unit, exact[1], "value")
    unique = ~solution.variables.index.isin(solution.nonunique_variables)
    x = solution.variables.to_numpy() / nasty.unit - nasty.shift
    for optimum in opposite_optima(plain, seed):
        assert_close(x[unique], optimum[unique], "x")
    assert_feasible(plain, x)
    units = np.append(nasty.cost_unit, nasty.unit[unique])
    are_complete = [judge_slopes(solution, plain, exact, k, unique, units) for k in range(3)]
    return all(are_complete)


def judge_slopes(solution, plain, exact, k, unique, units):
    """Whether all derivatives by t[k] that exist were given. Any NaN needs a warning."""
    is_complete = True
    slopes = []
    for side, step in (("right", STEP), ("left", -STEP)):
        moved = plain.solve(along(k, step))
        true = np.full(len(units), np.nan)
        if moved is not None:
            change = np.append(moved[1] - exact[1], (moved[0] - exact[0])[unique])
            true = (change / step).astype(float)
            true[np.abs(true) > 1e20] = np.nan  # a jump
        with recorded() as of_value:
            value = solution.objective_gradient(f"t[{k}]", side).to_numpy()
        with recorded() as of_x:
            x = solution.jacobian(wrt=f"t[{k}]", side=side).to_numpy()[unique, 0]
        if has_warning(of_value, ConditioningWarning):
            return False
        ours = np.append(value, x) / units
        given = ~np.isnan(ours)
        assert_close(ours[given], true[given], f"{side} slope by t[{k}]")
        flags = [has_warning(of_value, KinkWarning), has_warning(of_x, KinkWarning)]
        warned = np.repeat(flags, [1, len(x)])
        assert warned[~given].all(), f"a silent NaN by t[{k}]"
        is_complete &= np.isnan(true[~given]).all()
        slopes.append(true)
    assert warned[~np.isclose(*slopes, rtol=1e-6, atol=1e-6)].all(), f"a silent kink in t[{k}]"
    return is_complete


def along(k, step):
    """The parameters t with this step in t[k], and 0 elsewhere."""
    return tuple(step if axis == k else 0 for axis in range(3))


def opposite_optima(plain, seed):
    """Two exact optima that differ wherever they can."""
    tilt = STEP * np.random.default_rng(seed).integers(1, 1000, len(plain.q)).astype(object)
    return np.array([plain.solve(tilt=sign * tilt)[0] for sign in (1, -1)], dtype=float)


def has_warning(caught, *categories):
    return any(warning.category in categories for warning in caught)


def assert_feasible(plain, x):
    excess = plain.G @ x - plain.h
    assert max(*excess, *-excess[: plain.equalities], *-x) < 1e-6, "x is infeasible"


def assert_close(ours, exact, what):
    exact = np.asarray(exact, dtype=float)
    assert np.allclose(ours, exact, rtol=1e-6, atol=1e-6), f"{what}: {ours}, and not {exact}"


@contextmanager
def recorded():
    """Record all warnings, except that one of numpy's is an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("error", RuntimeWarning)
        yield caught


def judge_layer(nasty, exact, seed):
    """Assert that a `Layer`'s numbers are right, and return whether it gave all that exist."""
    model = nasty.model
    layer = Layer(model, [model.t], [model.z, model.cost])
    with recorded(), suppress(InfeasibleError, SolverError):
        layer([0.01, 0.01, 0])
    with recorded() as caught:
        (z, value), pullback = layer.vjp(np.zeros(3))
    if has_warning(caught, ConditioningWarning):
        return False
    assert exact is not None, "an infeasible problem was solved"
    assert_close(value / nasty.cost_unit, exact[1], "value")
    is_unique = judge_point(nasty.plain, z / nasty.unit - nasty.shift, seed)
    weights = np.random.default_rng(seed).integers(1, 10, len(z)) * is_unique
    solve = cache(nasty.plain.solve)
    of_value = judge_gradient(solve, partial(pullback, None, 1 / nasty.cost_unit), None)
    of_x = judge_gradient(
        solve, partial(pullback, weights / nasty.unit, None), weights.astype(object)
    )
    return of_value and of_x


def judge_point(plain, x, seed):
    """Which entries of x are unique. Each must lie within its range over all solutions."""
    assert_feasible(plain, x)
    is_unique = np.ones(len(x), dtype=bool)
    if np.allclose(opposite_optima(plain, seed), x, rtol=1e-6, atol=1e-6):
        return is_unique
    for j, tilt in enumerate(STEP * np.eye(len(x), dtype=int).astype(object)):
        low, high = (float(plain.solve(tilt=sign * tilt)[0][j]) for sign in (1, -1))
        assert_close(x[j], np.clip(x[j], low, high), f"x[{j}]")
        is_unique[j] = high - low < 1e-20
    return is_unique


def judge_gradient(solve, pullback, weights):
    """Whether each slope of weights · x, or of the value if there are none, was given if it exists.

    It must be that for a rise, or else come with a warning and be that for a fall.
    """
    with recorded() as caught:
        (gradient,) = pullback()
    if has_warning(caught, ConditioningWarning, NotUniqueWarning):
        return False
    said = " ".join(str(warning.message) for warning in caught)
    is_complete = True
    for k, ours in enumerate(gradient):
        rise = exact_slope(solve, weights, k, STEP)
        fall = exact_slope(solve, weights, k, -STEP)
        has_none = np.isnan([rise, fall]).all()
        if np.isnan(ours) or not np.isclose(rise, fall, rtol=1e-6, atol=1e-6):
            assert f"t[{k}]" in said, f"a silent kink in t[{k}]"
        if np.isnan(ours):
            is_complete &= has_none
            continue
        if has_none and "cannot move alone" in said:
            continue
        is_fall = re.search(rf"left-hand derivatives: [^:]*t\[{k}\]", said)
        step = -STEP if is_fall else STEP
        true = fall if is_fall else rise
        if weights is not None and not np.isclose(ours, true):
            # A tie may open up on that side. The slope of any of its solutions is then right.
            ends = [
                exact_slope(solve, weights, k, step, tuple(way * STEP**3 * weights))
                for way in (1, -1)
            ]
            true = np.clip(ours, *sorted(ends))
        assert_close(ours, true, f"slope by t[{k}]")
    return is_complete


def exact_slope(solve, weights, k, step, tilt=0):
    """The slope of weights · x, or of the value. It is NaN at a jump, or with no solution."""
    here = solve()
    moved = solve(along(k, step), tilt)
    if moved is None:
        return np.nan
    change = moved[1] - here[1] if weights is None else (moved[0] - here[0]) @ weights
    slope = float(change / step)
    return slope if abs(slope) < 1e20 else np.nan
