"""The constraints of a horizon in an operator's words."""

from typing import Any, NamedTuple

from pomodel.explain.wording import Limit, member_of
from sensitivity.compile.joined import Joined

_OF_TIES = {
    "ramp_up": ("the rise of {0}", "its ramp limit"),
    "ramp_down": ("the fall of {0}", "its ramp limit"),
    "link_ramp": ("the change of the flow on DC link {0}", "its ramp limit"),
    "energy": ("the energy in {0}", "its limit"),
    "initial_energy": ("the energy in {0} at the start", "its given level"),
    "never_empty": ("the energy in {0} less its up reserve so far", "its minimum"),
    "never_full": ("the energy in {0} plus its down reserve so far", "its capacity"),
    "final_level": ("the energy in {0} at the end", "its least"),
    "cycle": ("the energy in {0} at the end", "that of the start"),
    "energy_limit": ("the total of {0}", "its limit"),
    "overflow": ("the overflow of {0}", "all its inflow"),
}
_OF_A_LOSS = {
    "within_reserve": ("what {1} makes up for the loss of {0}", "its up reserve"),
    "made_up": ("the loss of {0} is made up for", ""),
    "delivered": ("line {1} after the loss of {0}", "its emergency limit"),
    "unmet": ("the part of the loss of {0} that is not made up for", "0"),
    "overload": ("the overload of line {1} after the loss of {0}", "0"),
}
_IN_CONFLICT = {
    "ramp_up": "the ramp up of {0}",
    "ramp_down": "the ramp down of {0}",
    "link_ramp": "the ramp of DC link {0}",
    "stays_on": "the least up time of {0}",
    "stays_off": "the least down time of {0}",
    "on_before": "the status of {0} before",
    "energy": "the energy limits of {0}",
    "never_empty": "the energy limits of {0}",
    "never_full": "the energy limits of {0}",
    "initial_energy": "the initial energy of {0}",
    "final_level": "the final energy of {0}",
    "cycle": "the final energy of {0}",
    "energy_limit": "{0}",
    "charging": "the way that {0} goes",
    "balance": "the demand",
    "on": "the status of {0}",
    "headroom": "the maximum of {0}",
    "footroom": "the minimum of {0}",
    "dispatch": "the limits of {0}",
    "link_flow": "the limits of DC link {0}",
    "curtailment": "the forecast of {0}",
}


class Located(NamedTuple):
    """A row or a bound of a horizon: its `period`, and its `position` in its own program.

    `kind` is the name of its component, `owner` that of the block that holds it, if any, and `keys`
    are the indices of both.
    """

    period: int
    position: int
    is_tie: bool
    kind: str
    owner: str | None
    keys: tuple[Any, ...]
    name: str


def member_at(program: Joined, position: int) -> Located:
    k, own = program.owner(position)
    member, kind, keys, owner = member_of(program.parts[k].program, own)
    if k < len(program.parts) - 1:
        keys = keys if owner is None else (member.parent_block().index(), *keys)
        return Located(k, own, False, kind, owner, keys, member.name)
    period = keys[-1] if isinstance(keys[-1], int) else 0
    period = k - 1 if kind in ("final_level", "cycle", "energy_limit") else period
    return Located(period, own, True, kind, owner, keys, member.name)


def tied_limit(member: Located) -> Limit | None:
    """For what only a horizon has. A row that merely keeps count of something is no limit."""
    words = _OF_A_LOSS if member.owner == "loss" else _OF_TIES if member.is_tie else {}
    if member.kind not in words:
        return None
    subject, place = words[member.kind]
    return Limit(subject.format(*member.keys), place)


def conflicting_limit(member: Located) -> str | None:
    if member.owner == "line":
        return f"the limit of line {member.keys[0]}"
    if member.owner is None and member.kind in _IN_CONFLICT:
        return _IN_CONFLICT[member.kind].format(*member.keys)
    is_ours = member.is_tie or member.owner or member.kind.startswith(("reserve_", "cover_"))
    return None if is_ours else member.name
