"""The uncertainty sets of many periods, as one array for each field."""

import copy
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from pomodel import checks
from pomodel.sets import (
    Box,
    Budget,
    Deployment,
    Ellipsoid,
    Requirement,
    TransformedBox,
    UncertaintySet,
    check_fits,
    parameters,
    secures_lines,
    support_function,
)
from sensitivity.core import Array, Index, Mask
from sensitivity.sets import SupportFunction

_BUILT_IN = (Box, Requirement, Budget, TransformedBox, Ellipsoid, Deployment)


@dataclass(frozen=True, eq=False)
class Sets:
    """A batch of sets of one `kind`. Each of the `fields` has a first axis by period.

    `secures_lines` is False for each period whose box is a `Requirement`.
    """

    kind: type[Any]
    fields: Mapping[str, Array]
    secures_lines: Mask

    @classmethod
    def of_fields(cls, kind: type[Any], fields: Mapping[str, Array], count: int) -> "Sets":
        """Make a batch of so many sets from its fields, which are not checked."""
        is_secured = np.full(count, not issubclass(kind, Requirement))
        return cls(Box if kind is Requirement else kind, fields, is_secured)

    @classmethod
    def of(
        cls, sets: Sequence[UncertaintySet], kind: type[Any], resources: Sequence[str]
    ) -> "Sets":
        """Stack some sets. Any that is not of this `kind`, or for other resources, is refused."""
        for uncertainty in sets:
            check_fits(uncertainty, kind, resources)
        each = [parameters(uncertainty) for uncertainty in sets]
        fields = {name: np.array([own[name] for own in each], dtype=float) for name in each[0]}
        is_secured = np.array([secures_lines(uncertainty) for uncertainty in sets])
        return cls(Box if kind is Requirement else kind, fields, is_secured)

    def __len__(self) -> int:
        return len(self.secures_lines)

    def __iter__(self) -> Iterator[UncertaintySet]:
        return map(self.at, range(len(self)))

    def __getitem__(self, rows: Index | slice) -> "Sets":
        fields = {name: values[rows] for name, values in self.fields.items()}
        return Sets(self.kind, fields, self.secures_lines[rows])

    def at(self, period: int) -> UncertaintySet:
        """Return the set of one period."""
        is_requirement = self.kind is Box and not self.secures_lines[period]
        kind = Requirement if is_requirement else self.kind
        return kind(**self._fields_at(period))

    def support(self, a: Array) -> tuple[Array, Array]:
        """Return the largest a·ξ and −a·ξ, for `a` as periods × rows × resources."""
        return self._support_function().support(a)

    def modelled_support(self, a: Array) -> tuple[Array, Array]:
        """Return the support function as the model states it, with a polygon for an ellipsoid."""
        return self._support_function().modelled_support(a)

    def intervals(self, resources: int) -> tuple[Array, Array]:
        """Return the centre and the half-width of the smallest box around each set."""
        if issubclass(self.kind, Box):
            return self.fields["center_mw"], self.fields["half_width_mw"]  # without rounding
        axes = np.tile(np.eye(resources), (len(self), 1, 1))
        above, below = self.support(axes)
        return (above - below) / 2, (above + below) / 2

    def _support_function(self) -> SupportFunction:
        if self.kind in _BUILT_IN:
            return support_function(self.kind, SimpleNamespace(**self.fields))
        return _OwnSupport(self.kind, [self._fields_at(k) for k in range(len(self))])

    def _fields_at(self, period: int) -> dict[str, Any]:
        """Return one period's fields. One that a user's class declares as an int is one again."""
        whole = {each.name for each in dataclasses.fields(self.kind) if each.type in (int, "int")}
        own = {name: values[period] for name, values in self.fields.items()}
        return own | {name: round(float(own[name])) for name in whole}


@dataclass(frozen=True, eq=False)
class _OwnSupport(SupportFunction):
    """The support function of a user's kind of set, which takes one period at a time."""

    kind: type[Any]
    fields: Sequence[Mapping[str, Array]]

    def support(self, a: Array) -> tuple[Array, Array]:
        pairs = []
        for fields, rows in zip(self.fields, a, strict=True):
            pairs.append(self._set_with(fields, a.shape[-1]).reach(rows))
        forward, backward = np.swapaxes(pairs, 0, 1)
        return forward, backward

    def _set_with(self, fields: Mapping[str, Array], resources: int) -> UncertaintySet:
        try:
            return self.kind(**fields)
        except ValueError:  # A derivative at the edge of what the class allows steps beyond it.
            uncertainty = copy.copy(self.kind.zero(resources))
            checks.set_frozen(uncertainty, **fields)
            return uncertainty
