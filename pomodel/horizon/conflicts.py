"""Say why a horizon has no plan: in which periods, and which limits are in conflict there."""

from collections.abc import Sequence

from pomodel.errors import listing
from pomodel.explain.infeasibility import explain_infeasibility
from pomodel.horizon.data import HorizonData
from pomodel.horizon.watch import Watch
from pomodel.horizon.wording import conflicting_limit, member_at
from sensitivity.compile.joined import Joined
from sensitivity.errors import InfeasibleError
from sensitivity.solve.diagnosis import nearest_point
from sensitivity.sparse import Array


def explain_conflict(
    program: Joined,
    watches: Sequence[Watch],
    data: HorizonData,
    theta: Array,
    error: InfeasibleError,
) -> InfeasibleError:
    """A period that has no dispatch even by itself is explained as any other is."""
    position = {name: k for k, name in enumerate(program.constraint_names)}
    members = [member_at(program, position[name]) for name in error.constraints]
    periods = sorted({member.period for member in members})
    alone = {}
    for t in periods:
        own, part = theta[program.parameters.thetas[t]], watches[t].program
        nearest = nearest_point(part.at(part.parameters.atoms(own)))
        if nearest is None or nearest.violation > 1e-6:
            alone[t] = own
    if alone:
        (t, own), *_ = alone.items()
        cause = explain_infeasibility(watches[t].compiled, watches[t].program, own, error)
        if len(watches) == 1:
            return cause
        reason = str(cause).removeprefix("No feasible dispatch. ")
        others = f" Nor has {listing([data.labels[k] for k in alone][1:], 3)} a dispatch."
        text = f"In {data.labels[t]}: {reason}{others if len(alone) > 1 else ''}"
    else:
        members.sort(key=lambda member: not member.is_tie)
        limits = dict.fromkeys(filter(None, map(conflicting_limit, members)))
        labels = listing((data.labels[t] for t in periods), 6)
        text = f"In {labels}, these limits cannot all be kept: {listing(limits, 8)}."
    return InfeasibleError(f"No feasible plan for {data.span}. {text}", error.constraints)
