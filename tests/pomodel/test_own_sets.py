"""A user's own kinds of set and of context, in the forms that Python allows."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pytest

from pomodel import Box, Context, DataWarning, RobustOPF, build_model
from tests.support import study

WIDTH = np.array([40.0, 50.0])


def box_reach(block, a, width):
    block.swing = pyo.Var(list(a))
    block.bound = pyo.ConstraintList()
    for j in a:
        for sign in (1, -1):
            block.bound.add(block.swing[j] >= sign * width[j] * a[j])
    return (sum(block.swing.values()),) * 2


@dataclass(frozen=True)
class Derived:
    """A centred box that keeps an attribute beside its fields, one of which is an int."""

    width_mw: np.ndarray
    count: int = 2

    def __post_init__(self):
        object.__setattr__(self, "_size", np.abs(self.width_mw))

    @classmethod
    def zero(cls, resources):
        return cls(np.zeros(resources))

    def reach(self, a):
        return ((np.abs(a) * self._size)[..., : self.count].sum(axis=-1),) * 2

    @staticmethod
    def reach_expressions(block, model, a, sign):
        return box_reach(block, a, model.width_mw)


@dataclass(frozen=True)
class Constant:
    """The same box, without any field."""

    @classmethod
    def zero(cls, resources):
        return cls()

    def reach(self, a):
        return (np.abs(a) @ WIDTH,) * 2

    @staticmethod
    def reach_expressions(block, model, a, sign):
        return box_reach(block, a, dict(zip(model.resources, WIDTH, strict=True)))


@pytest.mark.parametrize("own", [Derived(WIDTH), Constant()], ids=["derived", "constant"])
def test_a_box_of_your_own_is_dispatched_as_a_box(own):
    system = study("case5").system
    expected = RobustOPF(system).solve(system.context(700), Box([0, 0], WIDTH))
    found = RobustOPF(system, set_type=type(own)).solve(system.context(700), own)
    assert expected.loading.max() == pytest.approx(1)
    assert found.objective == pytest.approx(expected.objective, rel=1e-7)
    assert found.loading.tolist() == pytest.approx(expected.loading.tolist(), abs=1e-6)
    assert found.resources.half_width_mw.tolist() == pytest.approx(WIDTH)


def test_a_field_of_a_context_that_is_no_param_is_named_and_left_out():
    @dataclass(frozen=True, eq=False)
    class Named(Context):
        day: str

    system = study("case5").system
    plain = system.context()
    opf = RobustOPF(system)
    with pytest.warns(DataWarning, match="no mutable Param day"):
        found = opf.solve(Named(plain.demand_mw, plain.forecast_mw, "Monday"))
    assert found.objective == pytest.approx(opf.solve(plain).objective)


def test_a_shortfall_is_reported_at_the_line_of_the_solve():
    with pytest.warns(DataWarning, match="does not cover") as caught:
        RobustOPF(study("case5").system).solve(None, Box([0, 0], [900, 900]))
    assert [warning.filename for warning in caught] == [__file__]


def test_a_model_without_generator_outages_leaves_their_name_free():
    assert build_model(study("case5").system).component("loss") is None
