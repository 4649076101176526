"""The choice of solver, and the methods to fall back on."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib.util import find_spec

from sensitivity.errors import SolverUnavailableError
from sensitivity.qp import QP
from sensitivity.solvers import highs, piqp
from sensitivity.solvers.method import Method, Options


@dataclass(frozen=True)
class Solver:
    """A solver by name, with its own options and a limit in seconds for each call."""

    name: str = "highs"
    options: Options = field(default_factory=dict)
    time_limit: float = 60.0

    def __post_init__(self) -> None:
        if self.name not in ("highs", "piqp"):
            raise SolverUnavailableError(f"Unknown solver {self.name!r}.")

    def methods(self, qp: QP) -> Iterator[Method]:
        """This solver first, then the fallbacks with their default options."""
        module = {"highs": highs, "piqp": piqp}[self.name]
        yield from module.methods(qp, self.options, self.time_limit)
        if self.name != "highs":
            yield from highs.methods(qp, {}, self.time_limit)
        if self.name != "piqp" and find_spec("piqp"):
            yield from piqp.methods(qp, {}, self.time_limit)
