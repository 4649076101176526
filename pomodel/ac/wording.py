"""The constraints of the AC OPF in an operator's words."""

from collections.abc import Sequence

import numpy as np

from pomodel.engine.screening import Solved
from pomodel.errors import listing
from pomodel.explain.wording import Limit, limit_of, line_name, member_of, nearest_bound, of_a_line
from pomodel.network.layout import Layout
from sensitivity.compile.program import Program
from sensitivity.solve.optimum import Optimum

_OF_A_BUS = {"voltage": "the voltage at bus {}", "reactive": "the reactive power at bus {}"}
_LAWS = {
    "active_balance": "active power balances at bus {0}",
    "reactive_balance": "reactive power balances at bus {0}",
    "active_law": "the voltages set the active flow on {0}",
    "reactive_law": "the voltages set the reactive flow on {0}",
    "room_left": "the reactive flow on {0} leaves room for active power",
    "response_at": "the angles follow the error of {1} at bus {0}",
    "reference": "bus {0} has the angle 0",
}
_OF_A_LINE = ("thermal_limit", "room_left", "flow_in_room", "angle_limit")


def ac_limit_of(solved: Solved, optimum: Optimum, position: int) -> Limit:
    """As `limit_of`, which words all that the DC model has too."""
    layout = solved.compiled.layout
    member, kind, keys, owner = member_of(optimum.program, position)
    if owner == "margin":
        limit = of_a_line(solved, layout.rated_names.index(member.parent_block().index()), kind)
        if kind in ("margin_up", "margin_down"):
            return limit._replace(place=f"its limit at its {keys[0]}-bus")
        return limit
    if kind in _OF_A_BUS:
        return Limit(_OF_A_BUS[kind].format(*keys), nearest_bound(optimum, position))
    if kind in _LAWS:
        return Limit(_LAWS[kind].format(*keys))
    if kind == "angle_limit":
        return Limit(line_name(layout, keys[0]), "its angle limit")
    if kind in _OF_A_LINE:
        when = " at the forecast" if kind == "flow_in_room" else ""
        return Limit(line_name(layout, keys[0]), f"its limit at its {keys[1]}-bus", when)
    return limit_of(solved, optimum, position)


def no_dispatch(layout: Layout, program: Program, failed: Sequence[str]) -> str:
    """`failed` names the constraints that IPOPT could not meet."""
    rows, causes = dict(zip(program.constraint_names, program.constraints, strict=False)), []
    for name in failed:
        kind = rows[name].parent_component().local_name if name in rows else ""
        first = np.atleast_1d(rows[name].index())[0] if name in rows else ""
        if kind in _OF_A_LINE:
            causes.append(f"the limit of {line_name(layout, first)}")
        elif kind in ("active_balance", "reactive_balance"):
            causes.append(f"the balance of {kind.removesuffix('_balance')} power at bus {first}")
        elif kind in ("active_law", "reactive_law"):
            causes.append(f"the voltage drop along {line_name(layout, first)}")
        else:
            causes.append(name)
    listed = listing(dict.fromkeys(causes), 4)
    return f"No AC dispatch was found. The nearest one does not keep {listed}."
