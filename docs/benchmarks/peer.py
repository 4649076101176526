"""The same robust OPF in cvxpylayers: vectorised, in per-unit, with flows as variables."""

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer

from pomodel import Box, Budget, TransformedBox
from pomodel.network.system import layout_of
from pomodel.sets import parameters

BASE = 100.0
BACK_ENDS = {
    "ECOS": {"solver": "DIFFCP", "solver_args": {"solve_method": "ECOS"}},
    "Clarabel": {"solver": "DIFFCP", "solver_args": {"solve_method": "Clarabel"}},
    "Moreau": {"solver": "MOREAU"},
}


class BoxReach:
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


class TransformedReach(BoxReach):
    def __init__(self, resources):
        self.parameters = [cp.Parameter(resources), cp.Parameter((resources, resources))]
        self.constraints = []

    def values(self, center_mw, half_width_mw, mixing):
        return center_mw, half_width_mw[:, None] * mixing

    def __call__(self, a, nonnegative):
        center, shape = self.parameters
        spread = cp.sum(self.absolute(a @ shape), axis=1)
        return spread + a @ center, spread - a @ center


class BudgetReach:
    def __init__(self, resources):
        self.parameters = [*(cp.Parameter(resources) for _ in range(3)), cp.Parameter(2)]
        self.constraints = []

    def values(self, center_mw, half_width_mw, anchor_mw, budget_below, budget_above):
        offset, budgets = center_mw - anchor_mw, torch.stack([budget_above, budget_below])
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
        level, swing = cp.Variable((a.shape[0], 1), nonneg=True), cp.Variable(a.shape, nonneg=True)
        self.constraints.append(level + swing >= a @ cp.diag(width))
        return budget * level[:, 0] + cp.sum(swing, axis=1)


REACHES = {Box: BoxReach, Budget: BudgetReach, TransformedBox: TransformedReach}


class Peer:
    """`lines` (positions) limits the model to some lines; the loss always covers all of them."""

    def __init__(self, system, set_type, regularization, back_end, lines=None, back_ends=BACK_ENDS):
        torch.set_num_threads(1)
        network, prices, layout = system.network, system.prices, layout_of(system)
        ptdf, limit = network.ptdf().to_numpy(), network.lines.limit_mw.to_numpy() / BASE
        B_G, B_W = ptdf[:, layout.generator_bus], ptdf @ layout.spread.T
        k = np.arange(len(limit)) if lines is None else np.array(lines)
        energy, reserve = (
            network.generators.energy_price.to_numpy(),
            system.reserve_prices.to_numpy(),
        )
        G, D, L = len(energy), len(system.resources), len(k)

        d, u, reach = cp.Parameter(ptdf.shape[1]), cp.Parameter(D), REACHES[set_type](D)
        p, up, down, s_up, s_down = (cp.Variable(G) for _ in range(5))
        w, A, f = cp.Variable(D), cp.Variable((G, D)), cp.Variable(L)
        S, s_line = cp.Variable((L, D)), cp.Variable((2, L))
        (surplus, deficit), (more_flow, less_flow) = reach(A, True), reach(S, False)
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
            *reach.constraints,
        ]
        cost = energy @ p + reserve @ (up + down) + prices.curtailment * cp.sum(w)
        cost += prices.shortfall * (cp.sum(s_up + s_down) + cp.sum(s_line))
        squares = cp.sum_squares(cp.hstack([p, w, up, down, s_up, s_down, cp.vec(A, order="C")]))
        problem = cp.Problem(cp.Minimize(cost + regularization * BASE * squares), constraints)
        self.layer = CvxpyLayer(
            problem, [d, u, *reach.parameters], [p, w, up, down, A], **back_ends[back_end]
        )
        self.prices, self.reach = prices, reach
        self.data = [torch.tensor(array) for array in (B_G, B_W, ptdf, limit, energy, reserve)]

    def gradient(self, context, uncertainty, errors):
        """The operating cost in $/h, and its gradient with respect to the half widths, per MW."""
        B_G, B_W, ptdf, limit, energy, reserve = self.data
        d, u, xi = (
            torch.tensor(a / BASE) for a in (context.demand_mw, context.forecast_mw, errors)
        )
        fields = {
            name: torch.tensor(np.divide(value, BASE if "_mw" in name else 1), requires_grad=True)
            for name, value in parameters(uncertainty).items()
        }
        p, w, up, down, A = self.layer(d, u, *self.reach.values(**fields))
        move = xi @ A.T
        flow = B_G @ p + B_W @ (u - w) - ptdf @ d + xi @ (B_W - B_G @ A).T
        excess = sum(x.relu().sum() for x in (-move - up, move - down, flow.abs() - limit))
        cost = energy @ p + reserve @ (up + down) + self.prices.curtailment * w.sum()
        cost = cost + self.prices.exceedance * excess / len(xi)
        cost.backward()
        return BASE * cost.item(), fields["half_width_mw"].grad.numpy()
