"""Whether each of some periods was solved, and a note with the reason or with any fallback."""

from typing import Any

import numpy as np

from pomodel.planning.solved import Failure, Solved
from pomodel.realtime import Operation
from sensitivity import InfeasibleError
from sensitivity.core import Index, Mask


class Statuses:
    """Each period is "solved", until it is entered as "infeasible" or "failed"."""

    def __init__(self, count: int) -> None:
        self._status = np.full(count, "solved", dtype=object)
        self._notes: dict[int, list[str]] = {}

    def __len__(self) -> int:
        return len(self._status)

    @property
    def is_solved(self) -> Mask:
        return self._status == "solved"

    @property
    def columns(self) -> dict[str, Any]:
        """The columns `status` and `note` of a table."""
        return {"status": self._status.tolist(), "note": list(map(self.note, range(len(self))))}

    def note(self, row: int) -> str:
        return "; ".join(dict.fromkeys(self._notes.get(row, ())))

    def fail(self, row: int, error: Failure, context: str = "") -> None:
        """Enter the error that left a period without a result, after some words of `context`."""
        self._status[row] = "infeasible" if isinstance(error, InfeasibleError) else "failed"
        self._notes[row] = [f"{context}{error}"]

    def add_note(self, row: int, note: str) -> None:
        if self._status[row] == "solved":
            self._notes.setdefault(row, []).append(note)

    def put_solved(self, solved: Solved) -> None:
        """Enter the failures and the fallbacks of a solve."""
        for row, error in solved.failures.items():
            self.fail(row, error)
        for member, reasons in solved.optima.fallbacks.items():
            for row in solved.rows_of_member(member).tolist():
                self.add_note(row, "; ".join(reasons))

    def put_operation(self, operation: Operation) -> None:
        """Enter the failures and the fallbacks of some redispatches, by their plan's periods."""
        for period, error in operation.failures.items():
            self.fail(period, error, "The redispatch failed. ")
        for period, reason in operation.fallbacks:
            self.add_note(period, reason)

    def put(self, rows: Index, other: "Statuses") -> None:
        """Enter all that another has, for the periods in these rows."""
        for own, notes in other._notes.items():
            row = int(rows[own])
            if other._status[own] == "solved":
                self.add_note(row, other.note(own))
            else:
                self._status[row] = other._status[own]
                self._notes[row] = notes
