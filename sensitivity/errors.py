"""What can go wrong with a model or a solve, one type for each remedy."""

from collections.abc import Iterable, Sequence


class SensitivityError(Exception):
    """The base of every error of this package."""


class ModelError(SensitivityError, ValueError):
    """The model is of a kind that is not supported, or a name or value does not fit it."""


class NotConvexQP(ModelError):
    """The model is no LP or convex QP, so only a nonlinear solver could take it."""


class InfeasibleError(SensitivityError):
    """No point satisfies all constraints.

    Args:
        message: What is infeasible, in words.
        constraints: The names of some constraints that conflict, if any are known. They are kept in
            the attribute `constraints`.
    """

    def __init__(self, message: str, constraints: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.constraints = tuple(constraints)


class UnboundedError(SensitivityError):
    """The objective improves without end."""


class SolverError(SensitivityError):
    """No solver gave a point that passes the KKT check."""


class TimeLimitError(SensitivityError):
    """A time limit is used up. It is no `SolverError`, since it says nothing about the model."""


class SolverUnavailableError(SensitivityError, ValueError):
    """The solver is unknown or not installed, or it rejects an option."""


class FallbackWarning(UserWarning):
    """The chosen solver failed the KKT check, and another method gave the result."""


class ConditioningWarning(UserWarning):
    """The point passed the check, but round-off may have moved it far from the solution."""


class KinkWarning(UserWarning):
    """The solution has no two-sided derivative with respect to some parameter."""


class RegularityWarning(UserWarning):
    """A nonlinear model fails a condition that its derivatives rest on.

    A derivative is then NaN unless finite differences confirm it.
    """


class NotUniqueWarning(UserWarning):
    """A variable or dual has other values at the same optimum, so its derivative is arbitrary."""


class ZeroGradientWarning(UserWarning):
    """A linear program's solution does not move with its costs, so nothing can be learned."""


def listing(names: Iterable[object], limit: int = 8) -> str:
    """Join up to `limit` names and count the rest, as in 'a, b, c and 4 more'."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - limit:,} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + rest
