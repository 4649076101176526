"""The constraints of the OPF in an operator's words."""

from typing import Any, NamedTuple

import numpy as np

from pomodel.algebra import is_auxiliary
from pomodel.engine.screening import Solved
from pomodel.network.layout import Layout
from pomodel.sets import Deployment, intervals, secures_lines
from sensitivity.compile.program import Program
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.parts import Part
from sensitivity.sparse import Array

_PROVIDERS = {
    "headroom": ("the output of {0} plus its up reserve", "its maximum"),
    "footroom": ("the output of {0} less its down reserve", "its minimum"),
    "cover_up": ("the up reserve of {0}", "the least that covers its share of the errors"),
    "cover_down": ("the down reserve of {0}", "the least that covers its share of the errors"),
    "own_cover_up": ("the curtailment of {0}", "the least that covers its own fall"),
    "own_cover_down": ("the planned spill of {0}", "the least that covers its own rise"),
    "own_output": ("the spill of {0} in the {1} scenario", "all that it has"),
}
_VARIABLES = {
    "dispatch": "the output of {0}",
    "curtailment": "the curtailment of {0}",
    "link_flow": "the flow on DC link {0}",
    "reserve_up": "the up reserve of {0}",
    "reserve_down": "the down reserve of {0}",
    "participation": "the share of {0} in the error of {1}",
    "shortfall": "the shortfall in the {1} reserve of {0}",
    "own_share": "the share of {0} in its own error",
    "spill_reserve": "the planned spill of {0}",
}
_FIXED = {
    "balance": "supply meets demand",
    "full_response": "the error of {0} is shared out in full",
    "response_elsewhere": "the error of {1} stays in its island",
    "deployed_balance": "the {1} scenario is made up for in full",
    "cost_segment": "{0} is at a corner of its cost curve",
}


class Limit(NamedTuple):
    """`subject` is at `place`, `when`. Without a place, the subject is a whole clause."""

    subject: str
    place: str = ""
    when: str = ""

    def said(self, as_change: bool, is_active: bool) -> str:
        """What holds now, or else what happens at the end of a range."""
        if not self.place:
            return self.subject
        change = "leaves" if is_active else "reaches"
        return f"{self.subject} {change if as_change else 'is at'} {self.place}{self.when}"


def member_of(program: Program, position: int) -> tuple[Any, str, tuple[Any, ...], str | None]:
    """The constraint or variable there, its component's name, its keys, and its block's name."""
    is_row = position < program.m
    member = program.constraints[position] if is_row else program.variables[position - program.m]
    block, index = member.parent_block(), member.index()
    keys = index if isinstance(index, tuple) else (index,)
    owner = None if block.parent_block() is None else block.parent_component().local_name
    return member, member.parent_component().local_name, keys, owner


def limit_of(solved: Solved, optimum: Optimum, position: int) -> Limit:
    """For a row or a bound of the optimum's program. One that a user added keeps its name."""
    member, kind, keys, owner = member_of(optimum.program, position)
    block, is_row = member.parent_block(), position < optimum.program.m
    if owner == "line":
        number = solved.compiled.layout.limits.number(block.index())
        assert number is not None
        return of_a_line(solved, number, kind)
    if owner in ("duty", "own_duty") and (not is_row or is_auxiliary(member)):
        return Limit(f"the worst case for {block.index()} changes")
    if is_row and owner is None and kind in _PROVIDERS:
        return Limit(_PROVIDERS[kind][0].format(*keys), _PROVIDERS[kind][1])
    if is_row and owner is None and kind in _FIXED:
        return Limit(_FIXED[kind].format(*keys))
    if is_row:
        return Limit(f"your constraint {member.name}", "its limit")
    is_ours = owner is None and kind in _VARIABLES
    subject = _VARIABLES[kind].format(*keys) if is_ours else f"your variable {member.name}"
    return Limit(subject, nearest_bound(optimum, position))


def line_name(layout: Layout, name: str) -> str:
    line = layout.network.lines.loc[name]
    return f"line {line.from_bus}–{line.to_bus} ({name})"


def outage_name(layout: Layout, name: str) -> str:
    has_several = layout.network.lines.circuits[name] > 1
    return ("one circuit of " if has_several else "") + line_name(layout, name)


def limit_name(layout: Layout, number: int) -> str:
    line, outage = layout.limits.parts(number)
    after = "" if outage is None else f" after the loss of {outage_name(layout, outage)}"
    return line_name(layout, line) + after


def flow_limit(layout: Layout, number: int, direction: float = 0) -> Limit:
    """With a `direction`, an angle limit is told from a rating."""
    line, outage = layout.limits.parts(number)
    if outage is not None:
        after = f" after the loss of {outage_name(layout, outage)}"
        return Limit(line_name(layout, line), "its emergency limit", after)
    end = layout.limits.normal_mw[number] + direction * layout.limits.lines.center_mw[number]
    is_angle = direction != 0 and end < layout.network.lines.limit_mw[line] - 1e-6
    return Limit(line_name(layout, line), "its angle limit" if is_angle else "its limit")


def of_a_line(solved: Solved, number: int, kind: str) -> Limit:
    layout = solved.compiled.layout
    watched = layout.limits.numbered([number])
    flow, *response = watched.flows(solved.state.flows)[0]
    if kind == "limit":
        limit = flow_limit(layout, number, np.sign(flow - watched.center_mw[0]))
        return limit._replace(when=" at the forecast")
    if kind in ("margin_up", "margin_down"):
        direction = 1 if kind == "margin_up" else -1
        limit = flow_limit(layout, number, direction)
        when = _worst_case(solved, direction * np.array(response))
        return limit._replace(when=limit.when + when)
    if kind == "shortfall":
        return Limit(f"the overload of {limit_name(layout, number)} in its worst case", "0")
    return Limit(f"the worst case for {limit_name(layout, number)} changes")


def _worst_case(solved: Solved, response: Array) -> str:
    """The one or two resources whose errors load the line most."""
    layout, uncertainty = solved.compiled.layout, solved.state.uncertainty
    widths = intervals(uncertainty, len(response))[1]
    if not (widths.any() and secures_lines(uncertainty)):
        return ""
    if isinstance(uncertainty, Deployment):
        return " in a deployment scenario"
    effects = np.abs(response) * widths
    largest = [
        j
        for j in np.argsort(-effects, kind="stable")[:2]
        if effects[j] > 1e-6 + 0.2 * effects.max()
    ]
    states = [
        f"{layout.resource_names[j]} is {'high' if response[j] > 0 else 'low'}" for j in largest
    ]
    return f" when {' and '.join(states)}" if states else " whatever the errors"


def nearest_bound(optimum: Optimum, position: int) -> str:
    qp = optimum.program.at(optimum.atoms) if isinstance(optimum, Part) else optimum.qp
    x = optimum.x[position - qp.m]
    if qp.upper[position] - x < x - qp.lower[position]:
        return "its maximum"
    return "0" if qp.lower[position] == 0 else "its minimum"
