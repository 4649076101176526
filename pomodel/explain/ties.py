"""The slope beyond the first hundredths of a MW, in which a real price undoes a tie-break.

With an empty set, the regularisation spreads the participation over all generators. As soon as
reserve is needed, it moves to the cheapest. The exact derivative describes that first sliver, in
which all generators still take part, and is of no use to an operator.
"""

from contextlib import suppress

import numpy as np

from sensitivity import InfeasibleError
from sensitivity.analyse.analysis import Analysis
from sensitivity.analyse.change import step_unit
from sensitivity.analyse.kinks import Piece
from sensitivity.solve.checked import Guess, solve_checked
from sensitivity.sparse import Mask

STEEP = 1e3
"""A variable that moves this many times as fast as the data is as good as jumping."""


def past_tie_break(piece: Piece) -> tuple[Piece, Mask]:
    """The piece that follows a steep one at a kink, and the variables that jump on the way."""
    jumps, start = piece.jumps | np.isnan(piece.derivative.dx), piece.structure.optimum
    if piece.is_smooth or piece.point is None:
        return piece, jumps
    unit = step_unit(start, piece.direction)
    with suppress(InfeasibleError):
        for step in (1e-4, 1e-3, 1e-2):
            steep = np.abs(piece.derivative.dx) * unit > STEEP
            if not steep.any():
                break
            theta = start.theta + step * unit * piece.direction
            moved = solve_checked(start.program, theta, piece.solver, Guess(start.x, start.y))
            piece, jumps = Analysis(moved, piece.solver).along(piece.direction).right, jumps | steep
    return piece, jumps
