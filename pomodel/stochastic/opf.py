"""The two-stage stochastic program. `pomodel/stochastic` has its method for each recourse."""

from pomodel import checks
from pomodel.engine.topologies import for_each_topology
from pomodel.errors import InputError
from pomodel.model import first_stage
from pomodel.network.layout import Layout
from pomodel.network.resources import Context, lines_out
from pomodel.network.system import System, is_tied, layout_of
from pomodel.opf import RobustOPF, check_unedited, checked_context
from pomodel.physics import restated
from pomodel.stochastic.affine import AffineProgram
from pomodel.stochastic.redispatch import RedispatchProgram
from pomodel.stochastic.result import Search, StochasticDispatch
from sensitivity.solve.solvers import Solver, as_solver
from sensitivity.sparse import Array


def check_alone(system: System) -> None:
    if system.ac:
        raise InputError("AC does not support the stochastic program, which is also the yardstick.")
    if is_tied(system):
        raise InputError(
            "The stochastic program plans one period alone, so it takes no horizon, commitment, "
            "quick_start or generator_outages."
        )


class StochasticOPF:
    """The yardstick: a two-stage stochastic program, which needs no uncertainty set.

    It chooses the dispatch directly for a sample of errors, so no set can cost less on those errors
    under the same recourse. The plan keeps the balance and all limits at the forecast.

    A solve refines a lower bound until the plan's true cost is within `tolerance` of it. It also
    ends after 80 rounds, or for a redispatch at about 10,000 variables. The result's `lower_bound`
    and `operating_cost` show the gap that is left.

    Args:
        system: The system, or your own `RobustOPF`. The program then starts from a copy of its
            model, with all that you have added to it.
        solver: A solver's name, or a `Solver` with options.
        tolerance: The gap between the cost and its lower bound at which a solve stops, as a share
            of the cost.
        recourse: "affine" or "redispatch". By default it is that of your OPF, or "affine" for a
            system. It may not differ from your OPF's.

    Attributes:
        model: The Pyomo model that the program is built on. A period with lines out of service
            gets a new copy of the OPF's model instead, so make your additions there.
        system: The system that it was built for.
        solver: The `Solver` that each solve tries first.
        tolerance: The relative gap at which a solve stops.

    Examples:
        ```python
        best = StochasticOPF(system).solve(system.context(900), history.errors_mw[:50])
        print(best.lower_bound, best.operating_cost)
        ```
    """

    def __init__(
        self,
        system: System | RobustOPF,
        *,
        solver: str | Solver = "highs",
        tolerance: float = 1e-4,
        recourse: str | None = None,
    ) -> None:
        opf = system
        if not isinstance(opf, RobustOPF):
            opf = RobustOPF(opf, recourse=recourse or "affine")
        if recourse not in (None, opf.recourse):
            raise InputError(f"The OPF has the recourse {opf.recourse!r}, not {recourse!r}.")
        check_alone(opf.system)
        check_unedited(opf)
        self._opf, self.system = opf, opf.system
        self.solver, self.tolerance = as_solver(solver), checks.number(tolerance, "tolerance", 0)
        self.model = first_stage(opf.model, "two-stage stochastic DC OPF")
        kind = AffineProgram if opf.recourse == "affine" else RedispatchProgram
        empty = opf.set_type.zero(len(self.system.resources))
        layout, name = layout_of(self.system), self.model.name
        self._program = kind(self.model, layout, empty)

        def switched(other: Layout) -> AffineProgram | RedispatchProgram:
            return kind(first_stage(restated(opf.model, other), name), other, empty)

        self._without = for_each_topology(opf.model, layout, switched)

    def solve(self, context: Context, errors_mw: Array) -> StochasticDispatch:
        """The dispatch with the least mean operating cost over some errors.

        Args:
            context: The demand and the forecasts, from `System.context`.
            errors_mw: Equally likely errors, as scenarios × resources.
        """
        check_unedited(self._opf)
        context = checked_context(self.system, context)
        errors = checks.errors(errors_mw, len(self.system.resources))
        program = self._without(lines_out(context)) if lines_out(context) else self._program
        return program.solve(Search(context, errors, self.solver, self.tolerance))
