"""Where solves run. Results never depend on it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from pomodel import RobustOPF

Result = TypeVar("Result")


class Workers:
    """Runs tasks in this process."""

    count = 1

    def map(
        self, function: Callable[..., Result], opf: RobustOPF, tasks: Sequence[tuple[Any, ...]]
    ) -> Iterator[Result]:
        """`function(opf, *task)` for each task, in order."""
        return (function(opf, *task) for task in tasks)
