import pytest
from pytest import approx

from pomodel import RobustOPF, System, from_pypsa
from pomodel.grid.readers.pypsa_net.installed import release

QUIET = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
OPTIONS = {"log_to_console": False, "io_api": "direct"}


def needs(*version):
    if release() < version:
        pytest.skip(f"PyPSA has this from version {version}")


def solve(network):
    return RobustOPF(System(network), regularization=0).solve()


def assert_agrees(n):
    """With `optimize`, in the cost and in each flow of a network of one snapshot."""
    ours = solve(from_pypsa(n))
    assert n.optimize(**OPTIONS) == ("ok", "optimal")
    assert ours.objective == approx(n.objective, rel=1e-6)
    flows = {**n.lines_t.p0.iloc[0], **n.transformers_t.p0.iloc[0]}
    assert ours.lines.flow_mw.to_dict() == approx(flows, abs=1e-4)
    assert ours.links.flow_mw.to_dict() == approx(n.links_t.p0.iloc[0].to_dict(), abs=1e-4)
    return ours
