import pytest

from cases import Synthetic, synthetic_study
from cases.runs.digests import data_digest
from pomodel import Resource, System, from_pandapower

pytestmark = pytest.mark.slow


def digest_with(element, mw):
    net = pytest.importorskip("pandapower.networks").case9()
    getattr(pytest.importorskip("pandapower"), f"create_{element}")(net, 4, p_mw=mw)
    system = System(from_pandapower(net), [Resource("W", 6, 40)])
    return data_digest(synthetic_study(system, Synthetic(train=100, test=2)))


def test_the_output_of_a_fixed_sgen_is_part_of_the_hash():
    assert digest_with("sgen", 30) == digest_with("sgen", 30)
    assert digest_with("sgen", 30) != digest_with("sgen", 31)
