"""The same robust OPF in cvxpylayers: vectorised, in per-unit, with flows as variables."""

from dataclasses import asdict

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer

from pomodel import Box, Budget, TransformedBox

BASE = 100.0
BACK_ENDS = {
    "ECOS": {"solver": "DIFFCP", "solver_args": {"solve_method": "ECOS"}},
    "Clarabel": {"solver": "DIFFCP", "solver_args": {"solve_method": "Clarabel"}},
    "Moreau": {"solver": "MOREAU"},
}


class BoxSupport:
    """A set's `parameters`, their `values` from its fields, and the largest a·ξ and −a·ξ.

    Where `a` is known to be nonnegative, as for reserves, each set uses that to save variables.
    """

    def __init__(self, resources):
        self.parameters = [cp.Parameter(resources), cp.Parameter(resources)]
        self.constraints = []

    def values(self, center_mw, half_width_mw):
        return center_mw, half_width_mw

    def __call__(self, a, nonnegative):
        center, half_width = self.parameters
        spread = (a if nonnegative else self.absolute(a)) @ half_width
        return spread + a @ center, spread - a @ center

    def absolute(self, a):
        t = cp.Variable(a.shape)
        self.constraints += [t >= a, t >= -a]
        return t


class TransformedSupport(BoxSupport):
    def __init__(self, resources):
        self.parameters = [cp.Parameter(resources), cp.Parameter((resources, resources))]
        self.constraints = []

    def values(self, center_mw, half_width_mw, mixing):
        return center_mw, half_width_mw[:, None] * mixing

    def __call__(self, a, nonnegative):
        center, shape = self.parameters
        spread = cp.sum(self.absolute(a @ shape), axis=1)
        return spread + a @ center, spread - a @ center


class BudgetSupport:
    def __init__(self, resources):
        self.parameters = [*(cp.Parameter(resources) for _ in range(3)), cp.Parameter(2)]
        self.constraints = []

    def values(self, center_mw, half_width_mw, anchor_mw, budget_below, budget_above):
        offset = center_mw - anchor_mw
        budgets = torch.stack([budget_above, budget_below])
        return anchor_mw, half_width_mw + offset, half_width_mw - offset, budgets

    def __call__(self, a, nonnegative):
        anchor, above, below, budgets = self.parameters
        forward = a @ anchor + self.largest(a, above, budgets[0])
        backward = -a @ anchor + self.largest(a, below, budgets[1])
        if not nonnegative:
            forward += self.largest(-a, below, budgets[1])
            backward += self.largest(-a, above, budgets[0])
        return forward, backward

    def largest(self, a, width, budget):
        level = cp.Variable((a.shape[0], 1), nonneg=True)
        swing = cp.Variable(a.shape, nonneg=True)
        self.constraints.append(level + swing >= a @ cp.diag(width))
        return budget * level[:, 0] + cp.sum(swing, axis=1)


SUPPORT_FUNCTIONS = {Box: BoxSupport, Budget: BudgetSupport, TransformedBox: TransformedSupport}


class Peer:
    """`lines` (positions) limits the model to some lines; the loss always covers all of them."""

    def __init__(self, system, set_type, regularization, options, lines=None):
        torch.set_num_threads(1)
        network = system.network
        prices = system.prices
        factors = network.ptdf()
        ptdf = factors.to_numpy()
        B_G = factors[network.generators.bus].to_numpy()
        B_W = factors[[resource.bus for resource in system.resources]].to_numpy()
        limit = network.lines.limit_mw.to_numpy() / BASE
        energy = network.generators.energy_price.to_numpy()
        reserve = system.reserve_prices.to_numpy()
        k = np.arange(len(limit)) if lines is None else np.array(lines)
        G = len(energy)
        D = len(system.resources)
        L = len(k)

        d = cp.Parameter(ptdf.shape[1])
        u = cp.Parameter(D)
        p, up, down, s_up, s_down = (cp.Variable(G) for _ in range(5))
        w = cp.Variable(D)
        A = cp.Variable((G, D))
        f = cp.Variable(L)
        S = cp.Variable((L, D))
        s_line = cp.Variable((2, L))
        support = SUPPORT_FUNCTIONS[set_type](D)
        surplus, deficit = support(A, nonnegative=True)
        more_flow, less_flow = support(S, nonnegative=False)
        constraints = [
            *(x >= 0 for x in (up, down, s_up, s_down, w, A, s_line)),
            cp.sum(p) + cp.sum(u - w) == cp.sum(d),
            w <= u,
            cp.sum(A, axis=0) == 1,
            p + up <= network.generators.pmax_mw.to_numpy() / BASE,
            p - down >= 0,
            deficit <= up + s_up,
            surplus <= down + s_down,
            f == B_G[k] @ p + B_W[k] @ (u - w) - ptdf[k] @ d,
            f <= limit[k],
            f >= -limit[k],
            S == B_W[k] - B_G[k] @ A,  # noqa: SIM300
            more_flow <= limit[k] - f + s_line[0],
            less_flow <= limit[k] + f + s_line[1],
            *support.constraints,
        ]
        cost = energy @ p + reserve @ (up + down) + prices.curtailment * cp.sum(w)
        cost += prices.shortfall * (cp.sum(s_up + s_down) + cp.sum(s_line))
        squares = cp.sum_squares(cp.hstack([p, w, up, down, s_up, s_down, cp.vec(A, order="C")]))
        problem = cp.Problem(cp.Minimize(cost + regularization * BASE * squares), constraints)
        self.layer = CvxpyLayer(
            problem, [d, u, *support.parameters], [p, w, up, down, A], **options
        )
        self.prices = prices
        self.support = support
        self.data = [torch.tensor(array) for array in (B_G, B_W, ptdf, limit, energy, reserve)]

    def gradient(self, context, uncertainty, errors):
        """The operating cost in $/h, and its gradient with respect to the half widths, per MW."""
        B_G, B_W, ptdf, limit, energy, reserve = self.data
        d = torch.tensor(context.demand_mw / BASE)
        u = torch.tensor(context.forecast_mw / BASE)
        xi = torch.tensor(errors / BASE)
        fields = {}
        for name, value in asdict(uncertainty).items():
            unit = BASE if name.endswith("_mw") else 1
            fields[name] = torch.tensor(np.divide(value, unit), requires_grad=True)
        p, w, up, down, A = self.layer(d, u, *self.support.values(**fields))
        move = xi @ A.T
        flow = B_G @ p + B_W @ (u - w) - ptdf @ d + xi @ (B_W - B_G @ A).T
        excess = sum(x.relu().sum() for x in (-move - up, move - down, flow.abs() - limit))
        cost = energy @ p + reserve @ (up + down) + self.prices.curtailment * w.sum()
        cost = cost + self.prices.exceedance * excess / len(xi)
        cost.backward()
        return BASE * cost.item(), fields["half_width_mw"].grad.numpy()
