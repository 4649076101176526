"""The same robust OPF in cvxpylayers: vectorised, in per-unit, with flows as variables."""

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer

from pomodel.grid.system import layout_of

BASE = 100.0
BACK_ENDS = {
    "diffcp ECOS": {"solver": "DIFFCP", "solver_args": {"solve_method": "ECOS"}},
    "diffcp Clarabel": {"solver": "DIFFCP", "solver_args": {"solve_method": "Clarabel"}},
    "Moreau": {"solver": "MOREAU"},
}


class Peer:
    """`lines` (positions) limits the model to some lines; the loss always covers all of them."""

    def __init__(self, system, regularization, back_end, lines=None):
        torch.set_num_threads(1)
        network, prices, layout = system.network, system.prices, layout_of(system)
        ptdf, limit = network.ptdf().to_numpy(), network.lines.limit_mw.to_numpy() / BASE
        B_G, B_W = ptdf[:, layout.generator_bus], ptdf[:, layout.resource_bus]
        k = np.arange(len(limit)) if lines is None else np.array(lines)
        energy, reserve = (
            network.generators.energy_price.to_numpy(),
            system.reserve_prices.to_numpy(),
        )
        G, D, L = len(energy), len(system.resources), len(k)

        d, u, mu, sigma = cp.Parameter(ptdf.shape[1]), *(cp.Parameter(D) for _ in range(3))
        p, up, down, s_up, s_down = (cp.Variable(G) for _ in range(5))
        w, A, f = cp.Variable(D), cp.Variable((G, D)), cp.Variable(L)
        S, t, s_line = cp.Variable((L, D)), cp.Variable((L, D)), cp.Variable((2, L))
        constraints = [
            *(x >= 0 for x in (up, down, s_up, s_down, w, A, s_line)),
            cp.sum(p) + cp.sum(u - w) == cp.sum(d),
            w <= u,
            cp.sum(A, axis=0) == 1,
            p + up <= network.generators.pmax_mw.to_numpy() / BASE,
            p - down >= 0,
            A @ (sigma - mu) <= up + s_up,
            A @ (sigma + mu) <= down + s_down,
            f == B_G[k] @ p + B_W[k] @ (u - w) - ptdf[k] @ d,
            f <= limit[k],
            f >= -limit[k],
            S == B_W[k] - B_G[k] @ A,  # noqa: SIM300
            t >= S,
            t >= -S,
            S @ mu + t @ sigma <= limit[k] - f + s_line[0],
            -S @ mu + t @ sigma <= limit[k] + f + s_line[1],
        ]
        cost = energy @ p + reserve @ (up + down) + prices.curtailment * cp.sum(w)
        cost += prices.shortfall * (cp.sum(s_up + s_down) + cp.sum(s_line))
        squares = cp.sum_squares(cp.hstack([p, w, up, down, s_up, s_down, cp.vec(A, order="C")]))
        problem = cp.Problem(cp.Minimize(cost + regularization * BASE * squares), constraints)
        self.layer = CvxpyLayer(
            problem, [d, u, mu, sigma], [p, w, up, down, A], **BACK_ENDS[back_end]
        )
        self.prices = prices
        self.data = [torch.tensor(array) for array in (B_G, B_W, ptdf, limit, energy, reserve)]

    def gradient(self, context, box, errors):
        """The operating cost in $/h, and its gradient with respect to (μ, σ) per MW."""
        B_G, B_W, ptdf, limit, energy, reserve = self.data
        d, u, xi = (
            torch.tensor(a / BASE) for a in (context.demand_mw, context.forecast_mw, errors)
        )
        mu, sigma = (
            torch.tensor(a / BASE, requires_grad=True) for a in (box.center_mw, box.half_width_mw)
        )
        p, w, up, down, A = self.layer(d, u, mu, sigma)
        move = xi @ A.T
        flow = B_G @ p + B_W @ (u - w) - ptdf @ d + xi @ (B_W - B_G @ A).T
        excess = sum(x.relu().sum() for x in (-move - up, move - down, flow.abs() - limit)) / len(
            xi
        )
        cost = energy @ p + reserve @ (up + down) + self.prices.curtailment * w.sum()
        cost = cost + self.prices.exceedance * excess
        cost.backward()
        return BASE * cost.item(), torch.cat([mu.grad, sigma.grad]).numpy()
