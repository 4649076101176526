"""Say why a horizon has no plan: in which periods, and which limits are in conflict there."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pomodel.errors import listing
from pomodel.explain.infeasibility import explain_infeasibility
from pomodel.horizon.data import HorizonData
from pomodel.horizon.watch import Watch
from pomodel.horizon.wording import conflicting_limit, member_at
from sensitivity.compile.joined import Joined
from sensitivity.errors import InfeasibleError
from sensitivity.qp import QP
from sensitivity.solve.diagnosis import Conflict, is_feasible, raise_if_unsolvable
from sensitivity.solve.scaling import choose_scaling
from sensitivity.sparse import Array, Mask

LEAST_TIMES = ("stays_on", "stays_off")


def explain_conflict(
    program: Joined, watches: Sequence[Watch], data: HorizonData, theta: Array
) -> InfeasibleError:
    """For the first run of periods that has no plan by itself, and is as short as can be."""
    members = [member_at(program, position) for position in range(program.m + program.n)]
    period, count = np.array([member.period for member in members]), len(watches)
    qp = program.at(program.parameters.atoms(theta))
    qp = choose_scaling(qp, program.magnitudes).apply(qp)
    last = bisect_left(
        range(count - 1), True, key=lambda t: not is_feasible(_only(qp, period <= t))
    )

    def from_there(t: int) -> QP:
        return _only(qp, (period >= t) & (period <= last))

    first = bisect_left(range(1, last + 1), True, key=lambda t: is_feasible(from_there(t)))
    try:
        raise_if_unsolvable(from_there(first))
        positions = []
    except Conflict as conflict:
        positions = conflict.constraints.tolist()
    involved = [members[k] for k in positions]
    # A unit without a least time has these rows too. They then span only their own period.
    terms = np.bincount(qp.A.row, minlength=len(members))
    named = [members[k] for k in positions if members[k].kind not in LEAST_TIMES or terms[k] > 2]
    named.sort(key=lambda member: not member.is_tie)
    limits = dict.fromkeys(filter(None, map(conflicting_limit, named)))
    text = f"These limits cannot all be kept: {listing(limits, 8)}."
    error = InfeasibleError(text, [program.constraint_names[k] for k in positions])
    if first == last and not any(member.is_tie or member.kind == "on" for member in involved):
        own, watch = theta[program.parameters.thetas[last]], watches[last]
        text = str(explain_infeasibility(watch.compiled, watch.program, own, error))
        text = text.removeprefix("No feasible dispatch. ")
    if count == 1:
        return InfeasibleError(f"No feasible dispatch. {text}", error.constraints)
    where = data.labels[last] if first == last else f"{data.labels[first]} to {data.labels[last]}"
    return InfeasibleError(
        f"No feasible plan for {data.span}. The conflict is in {where}. {text}", error.constraints
    )


def _only(qp: QP, kept: Mask) -> QP:
    return replace(
        qp, lower=np.where(kept, qp.lower, -np.inf), upper=np.where(kept, qp.upper, np.inf)
    )
