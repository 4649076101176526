"""Whether a DC OPF is feasible, by an LP in bus angles. It shares no code with pomodel."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog


def is_feasible(network):
    """Whether some dispatch, flows and angles meet every limit."""
    buses = network.buses
    lines = network.lines
    generators = network.generators
    links = network.links

    def at(names):
        return sp.identity(len(buses), format="csr")[buses.index.get_indexer(names)]

    incidence = at(lines.from_bus) - at(lines.to_bus)
    delivered = sp.diags(1 - links.loss_share.to_numpy()) @ at(links.to_bus) - at(links.from_bus)
    # The columns are outputs, set points of links, flows, and angles in radians times 100 MVA.
    matrix = sp.bmat(
        [
            [at(generators.bus).T, delivered.T, -incidence.T, None],
            [None, None, sp.diags(lines.reactance.to_numpy()), -incidence],
        ]
    )
    drawn = buses.demand_mw + buses.shunt_mw + at(links.to_bus).T @ links.loss_mw.to_numpy()
    target = np.r_[drawn, -100 * np.radians(lines.shift_deg)]
    free = np.full(len(buses), np.inf)
    bounds = np.c_[
        np.r_[generators.pmin_mw, links.pmin_mw, -lines.limit_mw, -free],
        np.r_[generators.pmax_mw, links.pmax_mw, lines.limit_mw, free],
    ]
    others = sp.csr_matrix((len(lines), len(bounds) - len(buses)))
    differences = sp.hstack([others, incidence])
    max_difference = 100 * np.radians(np.r_[lines.max_angle_deg, -lines.min_angle_deg])
    limited = sp.vstack([differences, -differences], format="csr")[np.isfinite(max_difference)]
    # A last column widens all angle limits. HiGHS finds its minimum more surely than a proof.
    limited = sp.hstack([limited, -np.ones((limited.shape[0], 1))])
    matrix = sp.hstack([matrix, np.zeros((matrix.shape[0], 1))])
    cost = np.r_[np.zeros(len(bounds)), 1]
    bounds = np.r_[bounds, [[0, np.inf]]]
    result = linprog(
        cost,
        limited,
        max_difference[np.isfinite(max_difference)],
        matrix,
        target,
        bounds,
        method="highs-ipm",
    )
    assert result.status in (0, 2), result.message  # Feasible or infeasible, not undecided.
    return result.success and result.fun < 1e-6
