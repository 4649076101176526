import pytest


@pytest.fixture
def pypsa():
    return pytest.importorskip("pypsa")


@pytest.fixture
def triangle(pypsa):
    """Cheap power at west, and a load at east, which the direct line alone cannot serve."""
    n = pypsa.Network()
    n.add("Bus", ["west", "north", "east"], v_nom=220)
    ends = {"bus0": ["west", "north", "west"], "bus1": ["north", "east", "east"]}
    n.add("Line", ["up", "down", "direct"], **ends, x=12, r=1, s_nom=[150, 150, 60])
    units = {"bus": ["west", "east"], "p_nom": [250, 180], "marginal_cost": [15, 40]}
    n.add("Generator", ["hydro", "gas"], **units)
    n.add("Load", "city", bus="east", p_set=140)
    return n
