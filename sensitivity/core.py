"""All that the other packages of pomodel use of this one, beside its public names and its sets.

It is no part of the public API, and may change with any release.
"""

from sensitivity.analyse.analysis import Analysis, CheckedQuantities, Range
from sensitivity.analyse.display import as_html, as_text
from sensitivity.analyse.kinks import Piece
from sensitivity.compile.joined import Joined, Member
from sensitivity.compile.labelled import row_order
from sensitivity.compile.model_parts import active_objective, leaves
from sensitivity.compile.program import OBJECTIVE, Keys, Program
from sensitivity.errors import listing
from sensitivity.model import CompiledModel
from sensitivity.solve.batch import solve_batch
from sensitivity.solve.conflicts import Infeasibility
from sensitivity.solve.fixing import Fixed
from sensitivity.solve.generation import solve_with_generation
from sensitivity.solve.integers import Binaries, IntegerSearch
from sensitivity.solve.milp import integer_solver
from sensitivity.solve.optima import Need, Optima
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.single import report_fallback
from sensitivity.solve.solvers import as_solver, nonlinear_solver
from sensitivity.solve.warm_start import WarmStart, WarmStarts
from sensitivity.sparse import Array, Index, Mask, total

__all__ = [
    # Arrays
    "Array",
    "Index",
    "Mask",
    "total",
    # Compiling
    "CompiledModel",
    "Joined",
    "Keys",
    "Member",
    "OBJECTIVE",
    "Program",
    "active_objective",
    "leaves",
    # Solving
    "Binaries",
    "Fixed",
    "IntegerSearch",
    "Need",
    "Optima",
    "WarmStart",
    "WarmStarts",
    "as_solver",
    "integer_solver",
    "nonlinear_solver",
    "solve_batch",
    "solve_with_generation",
    # Explaining
    "Analysis",
    "Infeasibility",
    "Optimum",
    "Piece",
    "Range",
    "CheckedQuantities",
    # Messages and labels
    "as_html",
    "as_text",
    "listing",
    "report_fallback",
    "row_order",
]
