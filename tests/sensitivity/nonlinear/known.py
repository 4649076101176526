"""Nonlinear problems with known optima, and two parameters p and q that are both 1.

Those named `hs` are from Hock and Schittkowski, Test Examples for Nonlinear Programming Codes
(1981), with their starts and optimal values. The parameters are ours.
"""

from collections.abc import Callable
from math import pi
from typing import NamedTuple

import pyomo.environ as pyo
from pyomo.environ import cos, exp, log, sin, sqrt


class Known(NamedTuple):
    """`flag` is a pattern for the warning that the problem must get, if it must get any."""

    formulas: Callable
    start: list
    optimum: float
    bounds: object
    flag: str | None

    def model(self):
        return model_of(self.formulas, self.start, self.bounds)


def model_of(formulas, start, bounds=(None, None)):
    """`formulas(p, q, *x)` gives the objective, and then the constraints."""
    model = pyo.ConcreteModel()
    model.p, model.q = (pyo.Param(initialize=1.0, mutable=True) for _ in range(2))
    limits = dict(enumerate(bounds, 1)) if isinstance(bounds, list) else bounds
    model.x = pyo.Var(range(1, len(start) + 1), initialize=dict(enumerate(start, 1)))
    for k, variable in model.x.items():
        variable.bounds = limits[k] if isinstance(limits, dict) else limits
    cost, *constraints = formulas(model.p, model.q, *model.x.values())
    model.cost = pyo.Objective(expr=cost)
    model.c = pyo.ConstraintList()
    for constraint in constraints:
        model.c.add(constraint)
    return model


KNOWN = {}
FREE, POSITIVE = (None, None), (0, None)


def known(start, optimum, bounds=FREE, flag=None):
    def register(formulas):
        KNOWN[formulas.__name__] = Known(formulas, start, optimum, bounds, flag)

    return register


@known([-2, 1], 0, [FREE, (-1.5, None)])
def hs1(p, q, a, b):
    return [100 * (b - q * a**2) ** 2 + (p - a) ** 2]


@known([1.125, 0.125], 8 / 3, [(1, None), POSITIVE])
def hs4(p, q, a, b):
    return [(a + p) ** 3 / 3 + q * b]


@known([0, 0], -(3**0.5) / 2 - pi / 3, [(-1.5, 4), (-3, 3)])
def hs5(p, q, a, b):
    return [sin(p * a + b) + (a - b) ** 2 - 1.5 * q * a + 2.5 * b + 1]


@known([-1.2, 1], 0)
def hs6(p, q, a, b):
    return (p - a) ** 2, 10 * (b - q * a**2) == 0


@known([2, 2], -(3**0.5))
def hs7(p, q, a, b):
    return log(1 + a**2) - b + (p - 1) * a, (1 + a**2) ** 2 + b**2 == 4 * q


@known([2, 1], -1)
def hs8(p, q, a, b):
    return -1, a**2 + b**2 == 25 * p, a * b == 9 * q


@known([-10, 10], -1)
def hs10(p, q, a, b):
    return p * a - b, -3 * a**2 + 2 * a * b - b**2 + q >= 0


@known([4.9, 0.1], -8.498464223)
def hs11(p, q, a, b):
    return (a - 5 * p) ** 2 + b**2 - 25, q * a**2 <= b


@known([0, 0], -30)
def hs12(p, q, a, b):
    return 0.5 * a**2 + b**2 - p * a * b - 7 * a - 7 * b, 4 * a**2 + q * b**2 <= 25


@known([2, 2], 9 - 2.875 * 7**0.5)
def hs14(p, q, a, b):
    return (a - 2) ** 2 + (b - 1) ** 2, 0.25 * a**2 + b**2 <= q, a - 2 * p * b + 1 == 0


@known([0.4, 2], 306.5, [(None, 0.5), FREE])
def hs15(p, q, a, b):
    return 100 * (b - p * a**2) ** 2 + (1 - a) ** 2, a * b >= q, a + b**2 >= 0


@known([2, 2], 5, [(2, 50), (0, 50)])
def hs18(p, q, a, b):
    return 0.01 * p * a**2 + b**2, a * b >= 25 * q, a**2 + b**2 >= 25


@known([20.1, 5.84], -6961.81381, [(13, 100), (0, 100)])
def hs19(p, q, a, b):
    outside, inside = (a - 5) ** 2 + (b - 5) ** 2, (b - 5) ** 2 + (a - 6 * q) ** 2
    return (a - 10) ** 3 + (b - 20) ** 3, outside >= 100 * p, inside <= 82.81


@known([2, 2], 1)
def hs22(p, q, a, b):
    return (a - 2) ** 2 + (b - 1) ** 2, a + b <= 2 * p, a**2 <= q * b


@known([1, 0.5], -1, POSITIVE)
def hs24(p, q, a, b):
    root = 3**0.5
    cost = ((a - 3) ** 2 - 9) * b**3 / (27 * root)
    return cost, p * a / root >= b, a + root * b >= 0, a + root * b <= 6 * q


@known([2, 2, 2], 0.04)
def hs27(p, q, a, b, c):
    return 0.01 * (a - 1) ** 2 + (b - p * a**2) ** 2, a + c**2 + q == 0


@known([1, 1, 1], -16 * 2**0.5)
def hs29(p, q, a, b, c):
    return -a * b * c, a**2 + 2 * p * b**2 + 4 * c**2 <= 48 * q


@known([1, 1, 1], 6, [(-10, 10), (1, 10), (-10, 1)])
def hs31(p, q, a, b, c):
    return 9 * p * a**2 + b**2 + 9 * c**2, a * b >= q


@known([0, 1.05, 2.9], -0.834032445, [(0, 100), (0, 100), (0, 10)])
def hs34(p, q, a, b, c):
    return -a, b >= exp(p * a), c >= q * exp(b)


@known([10, 10, 10], -3300, [(0, 20), (0, 11), (0, 42)])
def hs36(p, q, a, b, c):
    return -a * b * c, p * a + 2 * b + 2 * c <= 72 * q


@known([10, 10, 10], -3456, (0, 42))
def hs37(p, q, a, b, c):
    return -a * b * c, pyo.inequality(0, p * a + 2 * b + 2 * c, 72 * q)


@known([-3, -1, -3, -1], 0, (-10, 10))
def hs38(p, q, a, b, c, d):
    valleys = 100 * (b - a**2) ** 2 + (p - a) ** 2 + 90 * (d - q * c**2) ** 2 + (1 - c) ** 2
    return [valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)]


@known([2, 2, 2, 2], -1)
def hs39(p, q, a, b, c, d):
    return -a, b - p * a**3 - c**2 == 0, a**2 - q * b - d**2 == 0


@known([0.8] * 4, -0.25)
def hs40(p, q, a, b, c, d):
    return -a * b * c * d, a**3 + b**2 == p, a**2 * d == q * c, d**2 == b


@known([1] * 4, 28 - 10 * 2**0.5)
def hs42(p, q, a, b, c, d):
    return (
        (a - 1) ** 2 + (b - 2) ** 2 + (c - 3 * p) ** 2 + (d - 4) ** 2,
        a == 2,
        c**2 + d**2 == 2 * q,
    )


@known([0] * 4, -44)
def hs43(p, q, a, b, c, d):
    return (
        a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * p * c + 7 * d,
        a**2 + b**2 + c**2 + d**2 + a - b + c - d <= 8 * q,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d <= 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d <= 5,
    )


@known([0, 3, 0, 3], -15, POSITIVE)
def hs44(p, q, a, b, c, d):
    """A QP that is not convex."""
    return (
        a - b - c - a * c + a * d + b * c - p * b * d,
        *(a + 2 * b <= 8, 4 * a + b <= 12, 3 * a + 4 * b <= 12 * q),
        *(2 * c + d <= 8, c + 2 * p * d <= 8, c + d <= 5),
    )


@known([2, 2, 2], 0.03256820025, (-10, 10))
def hs60(p, q, a, b, c):
    return (a - p) ** 2 + (a - b) ** 2 + (b - c) ** 4, a * (q + b**2) + c**4 == 4 + 3 * 2**0.5


@known([0.7, 0.2, 0.1], -26272.51448, (0, 1))
def hs62(p, q, a, b, c):
    first = 255 * log((a + b + c + 0.03) / (0.09 * p * a + b + c + 0.03))
    second = 280 * log((b + c + 0.03) / (0.07 * b + c + 0.03))
    return -32.174 * (first + second + 290 * log((c + 0.03) / (0.13 * c + 0.03))), a + b + c == q


@known([2, 2, 2], 961.7151721, POSITIVE)
def hs63(p, q, a, b, c):
    cost = 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c
    return cost, 8 * p * a + 14 * b + 7 * c == 56, a**2 + b**2 + c**2 == 25 * q


@known([1, 1, 1], 6299.842428, (1e-5, None))
def hs64(p, q, a, b, c):
    cost = 5 * p * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c
    return cost, 4 / a + 32 / b + 120 / c <= q


@known([-5, 5, 0], 0.9535288567, [(-4.5, 4.5), (-4.5, 4.5), (-5, 5)])
def hs65(p, q, a, b, c):
    return (a - b) ** 2 + (a + b - 10 * p) ** 2 / 9 + (c - 5) ** 2, a**2 + b**2 + c**2 <= 48 * q


@known([1, 5, 5, 1], 17.0140173, (1, 5))
def hs71(p, q, a, b, c, d):
    return a * d * (a + b + c) + c, a * b * c * d >= 25 * p, a**2 + b**2 + c**2 + d**2 == 40 * q


@known([1] * 4, 29.894378, POSITIVE)
def hs73(p, q, a, b, c, d):
    spread = sqrt(0.28 * a**2 + 0.19 * b**2 + 20.5 * c**2 + 0.62 * d**2)
    return (
        24.55 * a + 26.75 * b + 39 * c + 40.5 * d,
        2.3 * a + 5.6 * b + 11.1 * c + 1.3 * d >= 5 * p,
        12 * a + 11.9 * b + 41.8 * c + 52.1 * d - 1.645 * q * spread >= 21,
        a + b + c + d == 1,
    )


@known([0] * 4, 5126.4981, [(0, 1200), (0, 1200), (-0.55, 0.55), (-0.55, 0.55)])
def hs74(p, q, a, b, c, d):
    return (
        3 * p * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
        pyo.inequality(-0.55, d - c, 0.55),
        1000 * sin(-c - 0.25) + 1000 * sin(-d - 0.25) + 894.8 * q == a,
        1000 * sin(c - 0.25) + 1000 * sin(c - d - 0.25) + 894.8 == b,
        1000 * sin(d - 0.25) + 1000 * sin(d - c - 0.25) + 1294.8 == 0,
    )


@known([2] * 5, 0.24150513)
def hs77(p, q, a, b, c, d, e):
    cost = (a - p) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
    return cost, a**2 * d + sin(d - q * e) == 2 * 2**0.5, b + c**4 * d**2 == 8 + 2**0.5


@known([-2, 2, 2, -1, -1], 0.0539498478, [(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3)
def hs80(p, q, a, b, c, d, e):
    sphere = a**2 + b**2 + c**2 + d**2 + e**2
    return exp(a * b * c * d * e), sphere == 10 * p, b * c == 5 * d * e, a**3 + b**3 == -q


@known([1, 2, 0, 4, 0, 1, 1], 680.6300573)
def hs100(p, q, a, b, c, d, e, f, g):
    first = (a - 10 * p) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return (
        first + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e <= 127 * q,
        7 * a + 3 * b + 10 * c**2 + d - e <= 282,
        23 * a + b**2 + 6 * f**2 - 8 * g <= 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g <= 0,
    )


@known(
    [5000, 5000, 5000, 200, 350, 150, 225, 425],
    7049.248,
    [(100, 1e4)] + [(1e3, 1e4)] * 2 + [(10, 1e3)] * 5,
)
def hs106(p, q, a, b, c, d, e, f, g, h):
    """Badly scaled. The book's 7049.33 was improved later."""
    return (
        p * a + b + c,
        *(0.0025 * (d + f) <= q, 0.0025 * (e + g - d) <= 1, 0.01 * (h - e) <= 1),
        a * f - 833.33252 * d - 100 * a + 83333.333 >= 0,
        b * g - 1250 * e - b * d + 1250 * d >= 0,
        c * h - 1250000 - c * e + 2500 * e >= 0,
    )


@known([9] * 10, -45.77846971, (2.001, 9.999))
def hs110(p, q, *x):
    return [sum(log(a - 2) ** 2 + q * log(10 - a) ** 2 for a in x) - pyo.prod(x) ** (0.2 * p)]


@known([0, 0], cos(1), (-1, 1))
def saddle(p, q, a, b):
    """The start is a saddle point."""
    return [(a - p + 1) ** 2 + q * cos(b)]


@known([0, 1], -1)
def top_of_a_circle(p, q, a, b):
    """The start is the maximum."""
    return b + (p - 1) * a, a**2 + b**2 == q


# Each of the rest breaks an assumption of the implicit function theorem.


@known([-2, -2], 1, POSITIVE, flag=r"c\[1\]")
def hs13(p, q, a, b):
    """The optimum is at a cusp, where no multipliers exist."""
    return (a - 2 * p) ** 2 + b**2, (q - a) ** 3 >= b


@known([-2.6, 2, 2], 0, flag=r"x\[\d\]")
def hs26(p, q, a, b, c):
    """The objective has no curvature along the constraint."""
    return (a - b) ** 2 + (b - c) ** 4 + (p - 1) * c, (1 + b**2) * a + c**4 == 3 * q


@known([1, 1, 1], 1, [(1, 10), (-10, 10), (-10, 10)], flag=r"c\[1\].*bounds|bounds.*c\[1\]")
def hs30(p, q, a, b, c):
    """A circle touches a bound."""
    return a**2 + b**2 + (c - p + 1) ** 2, a**2 + b**2 >= q


@known([0.1, 0.7, 0.2], 1, POSITIVE, flag=r"kink.*x\[1\].bounds")
def hs32(p, q, a, b, c):
    """A bound is weakly active."""
    cost = (p * a + 3 * b + c) ** 2 + 4 * (a - b) ** 2
    return cost, 6 * b + 4 * c - a**3 >= 3, a + b + c == q


@known([0.5, 0.5], -(2**0.5), flag=r"c\[1\], c\[2\] are not independent")
def one_disc_twice(p, q, a, b):
    return -a - b, a**2 + b**2 <= p, exp(a**2 + b**2) <= exp(q)


@known([0, 0], -1, flag=r"c\[1\], c\[2\] are not independent")
def discs_that_touch_inside(p, q, a, b):
    return -b + (p - 1) * a, a**2 + b**2 <= 1, a**2 + (b + 1) ** 2 <= 4 * q


@known([1, 2], 0, flag=r"not independent")
def more_equations_than_variables(p, q, a, b):
    return a - b, a * b == p, a == b, a**2 + b**2 == 2 * p + 0 * q


@known([0, 0], 2 / 2.718281828459045, flag=r"kink.*c\[1\], c\[2\]")
def one_line_twice(p, q, a, b):
    """Dependent constraints that are linear have exact one-sided derivatives."""
    return exp(-a) + exp(-b), a + b <= 2 * p, 2 * a + 2 * b <= 4 * q


@known([1], 1, POSITIVE, flag=r"kink.*x\[1\].bounds")
def weakly_active_bound(p, q, a):
    return [q * exp(a) - p * a]


@known([0, 0], 0, flag=r"kink.*c\[1\]")
def weakly_active_disc(p, q, a, b):
    return (a - 0.6 * p) ** 2 + (b - 0.8) ** 2 + (a - 0.6) ** 4, a**2 + b**2 <= q


@known([1, 1], 3, [(2, 2), FREE])
def equal_bounds(p, q, a, b):
    return a**2 / 2 + b**2, a * b >= 2 * p * q**2


@known([1, 1], 3, flag=r"kink.*c\[2\]")
def bounds_that_meet(p, q, a, b):
    return a**2 / 2 + b**2, a * b >= 2, pyo.inequality(2 * p, a, 2 * q)


@known([1], 0, flag=r"x\[1\]")
def fourth_power(p, q, a):
    return [q * a**4 + (p - 1) * a]


@known([0], 0, flag=r"x\[1\]")
def fourth_power_from_its_optimum(p, q, a):
    return [q * a**4 + (p - 1) * a]


@known([1], 0, flag=r"c\[1\]")
def gradient_that_vanishes(p, q, a):
    return p * a, a**2 <= q - 1


@known([0.3, 0.4], 0, flag=r"no curvature along x\[1\], x\[2\]")
def circle_of_optima(p, q, a, b):
    return [(a**2 + b**2 - q) ** 2 + (p - 1) * a]


@known([1], 0, POSITIVE, flag=r"x\[1\]")
def infinite_curvature(p, q, a):
    return [q * a**1.5 + p * a]
