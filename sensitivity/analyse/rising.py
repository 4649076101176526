"""The gradient of a function of the solution, for parameters that may sit at a kink."""

import numpy as np

from sensitivity.analyse.analysis import Analysis
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.parts import Part, joined_program
from sensitivity.solve.solvers import Solver
from sensitivity.sparse import Array, Index


def gradient_for_a_rise(
    optimum: Optimum, solver: Solver, slopes: tuple[Array, Array], columns: Index
) -> Array:
    """`Optimum.total_gradient` of the `slopes`, with right-hand derivatives in these `columns`."""
    slope, atom_slope = slopes
    direct = optimum.program.parameters.pull(optimum.theta, atom_slope)
    whole = optimum
    places = np.arange(len(optimum.theta))
    if isinstance(optimum, Part):
        whole = optimum.whole
        program = joined_program(whole)
        places = np.arange(len(whole.theta))[program.parameters.thetas[optimum.member]]
        slope = np.zeros(len(whole.x))
        slope[program.columns[optimum.member]] = slopes[0]
    analysis = Analysis(whole, solver)
    through_x = analysis.adjoint(slope, np.zeros(len(whole.y)), places[columns].tolist())
    return direct + through_x[places]
