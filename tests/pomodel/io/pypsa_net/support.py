import pandas as pd
import pytest
from pytest import approx

from pomodel import RobustOPF, System, from_pypsa
from pomodel.io.pypsa_net.installed import release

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


def day(load, step="h"):
    """One bus with this load in its snapshots, and a peaker at 100 $/MWh."""
    n = pytest.importorskip("pypsa").Network()
    n.set_snapshots(pd.date_range("2025-06-01", periods=len(load), freq=step))
    n.add("Bus", "a")
    n.add("Load", "town", bus="a", p_set=pd.Series(load, n.snapshots, dtype=float))
    n.add("Generator", "peak", bus="a", p_nom=500, marginal_cost=100)
    return n


def planned(network, times, **rules):
    system = System(network, horizon=len(times), mip_gap=0, **rules)
    contexts = [system.context(time=time) for time in times]
    return RobustOPF(system, regularization=0).solve_horizon(contexts)


def cost_of(n, **rules):
    """That of all its snapshots as one horizon."""
    return planned(from_pypsa(n), n.snapshots.get_level_values(-1), **rules).objective
