"""The two-stage stochastic program."""

from functools import lru_cache
from typing import Any

from pomodel import checks
from pomodel.errors import InputError
from pomodel.formulation.compose import Formulation
from pomodel.network.period_batch import Periods
from pomodel.network.resources import Context
from pomodel.network.system import System, plans_horizons
from pomodel.opf import RobustOPF, check_unedited, checked_context, formulation_of
from pomodel.stochastic.affine import AffineProgram
from pomodel.stochastic.redispatch import RedispatchProgram
from pomodel.stochastic.result import Search, StochasticDispatch
from sensitivity import Solver
from sensitivity.core import Array, as_solver

KEPT_TOPOLOGIES = 8


def check_alone(system: System) -> None:
    """Refuse a system that the stochastic program does not support."""
    if system.ac:
        raise InputError("AC does not support the stochastic program, which is also the yardstick.")
    if plans_horizons(system):
        raise InputError(
            "The stochastic program plans one period alone, so it takes no horizon, commitment, "
            "quick_start or generator_outages."
        )


class StochasticOPF:
    """A two-stage stochastic program, which needs no uncertainty set and bounds the cost of any.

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
        self._opf = opf
        self.system = opf.system
        self.solver = as_solver(solver)
        self.tolerance = checks.number(tolerance, "tolerance", 0)
        self.model = opf.model.clone()
        self._program = _program_on(self.model, formulation_of(opf))
        self._without_lines = lru_cache(KEPT_TOPOLOGIES)(self._program_without)

    def _program_without(self, out: tuple[int, ...]) -> AffineProgram | RedispatchProgram:
        formulation = formulation_of(self._opf)
        formulation = formulation.replace(layout=formulation.layout.without(out))
        model = self._opf.model.clone()
        formulation.power_flow.restate(model)
        return _program_on(model, formulation)

    def solve(self, context: Context, errors_mw: Array) -> StochasticDispatch:
        """The dispatch with the least mean operating cost over some errors.

        Args:
            context: The demand and the forecasts, from `System.context`.
            errors_mw: Equally likely errors, as scenarios × resources.
        """
        check_unedited(self._opf)
        period = Periods.of([checked_context(self.system, context)])
        errors = checks.errors(errors_mw, len(self.system.resources))
        (out,) = period.lines_out
        program = self._without_lines(out) if out else self._program
        return program.solve(Search(period, errors, self.solver, self.tolerance))


def _program_on(model: Any, robust: Formulation) -> AffineProgram | RedispatchProgram:
    """Turn a copy of a robust model, with all of a user's additions, into the program."""
    model.name = "two-stage stochastic DC OPF"
    formulation = robust.replace(reserves=robust.reserves.without_set(model))
    model.shortfall_penalty.expr = 0  # Free shortfall also voids the margins of built-in lines.
    model.regularization.expr = 0
    kind = AffineProgram if robust.recourse == "affine" else RedispatchProgram
    return kind(model, formulation)
