"""What a system says of a context that it cannot make."""

import pytest

from pomodel import InputError, System, read_network
from tests.support import ROOT


def test_a_demand_in_text_is_refused_with_the_forms_that_it_may_have():
    system = System(read_network(ROOT / "cases/bundled/case5.m"))
    with pytest.raises(InputError, match="a number, or a list or a map by bus, not the text '900'"):
        system.context("900")
