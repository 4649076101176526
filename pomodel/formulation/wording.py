"""Each constraint carries its own sentence, in an operator's words."""

from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

from pomodel.network.layout import Layout


class Listed(Enum):
    """When a constraint is listed among those that bind."""

    IF_ACTIVE = "whenever it holds some variable that is not 0"
    IF_PRICED = "only if it also has a price beyond the regularisation"
    IF_PRICED_AS_EQUALITY = "if it has such a price, although it is an equality"
    NEVER = "never, since it only keeps count of something, or writes a maximum in linear form"


class Wording(NamedTuple):
    """`subject` is at `place`, `when`. Without a place, the subject is a whole clause.

    In the texts, {0} and {1} stand for the indices of the constraint's block and then its own,
    {line} for the line that the first of them names, {name} for its Pyomo name, and {bound} for the
    bound that a variable is nearest to.

    Attributes:
        conflict: Its name in a list of limits that cannot all be kept; None to leave it out.
        trivial_terms: A row with no more variables than this is left out of that list too.
        at_end: Whether it belongs to the last period of a horizon, whatever its indices.
        refine: A function that gives the wording in place of this one. It takes the part for
            the reserves, the decisions of one period, and the indices.
    """

    subject: str
    place: str = ""
    when: str = ""
    listed: Listed = Listed.IF_ACTIVE
    conflict: str | None = None
    trivial_terms: int = -1
    at_end: bool = False
    refine: Callable[..., "Wording"] | None = None

    def sentence(self, as_change: bool, is_active: bool) -> str:
        """Say what holds now, or else what happens at the end of a range."""
        if not self.place:
            return self.subject
        verb = "is at"
        if as_change:
            verb = "leaves" if is_active else "reaches"
        return f"{self.subject} {verb} {self.place}{self.when}"


BOOKKEEPING = Wording("{name} holds", listed=Listed.NEVER)


def describe(component: Any, subject: str, place: str = "", **more: Any) -> None:
    """Give a constraint its `Wording`. That of a block serves all in it that have none."""
    component.wording = Wording(subject, place, **more)


def describe_bounds(variable: Any, subject: str, **more: Any) -> None:
    """Give the bounds of a variable their `Wording`."""
    describe(variable, subject, "{bound}", **more)


def wording_of(member: Any) -> Wording | None:
    """Return the wording of a constraint or a variable; None for one that a user has added."""
    while member is not None:
        wording = getattr(member.parent_component(), "wording", None)
        if wording is not None:
            return wording
        member = member.parent_block()
    return None


def indices_of(member: Any) -> tuple[Any, ...]:
    """Return the index of a constraint's or a variable's block, and then its own."""
    block = member.parent_block()
    outer = () if block.parent_block() is None else (block.index(),)
    index = member.index()
    return (*outer, *index) if isinstance(index, tuple) else (*outer, index)


def filled_in(template: str, member: Any, layout: Layout, bound: str = "") -> str:
    """Complete one of the texts of a `Wording` for a constraint or a variable."""
    indices = indices_of(member)
    line = line_name(layout, indices[0]) if "{line}" in template.replace("{{", "") else ""
    return template.format(*indices, line=line, name=member.name, bound=bound)


def literal(text: str) -> str:
    """Protect a text with a user's names in it from being read as a template."""
    return text.replace("{", "{{").replace("}", "}}")


def line_name(layout: Layout, name: str) -> str:
    line = layout.network.lines.loc[name]
    return f"line {line.from_bus}–{line.to_bus} ({name})"


def outage_name(layout: Layout, name: str) -> str:
    has_several = layout.network.lines.circuits[name] > 1
    return ("one circuit of " if has_several else "") + line_name(layout, name)


def limit_name(layout: Layout, number: int) -> str:
    """Name a flow limit: its line, and any outage that it holds after."""
    line, outage = layout.limits.parts(number)
    after = "" if outage is None else f" after the loss of {outage_name(layout, outage)}"
    return line_name(layout, line) + after


def flow_limit_wording(layout: Layout, number: int, direction: float = 0) -> Wording:
    """Word a flow limit. With a `direction`, an angle limit is told from a rating."""
    line, outage = layout.limits.parts(number)
    subject = literal(line_name(layout, line))
    if outage is not None:
        after = f" after the loss of {outage_name(layout, outage)}"
        return Wording(subject, "its emergency limit", literal(after))
    end = layout.limits.normal_mw[number] + direction * layout.limits.lines.center_mw[number]
    is_angle = direction != 0 and end < layout.network.lines.limit_mw[line] - 1e-6
    return Wording(subject, "its angle limit" if is_angle else "its limit")
