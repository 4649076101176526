"""Each input in PyPSA's own table of attributes is read or refused, as a value and as a series."""

import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from pomodel import InputError, from_pypsa
from pomodel.io.imported import words
from pomodel.io.pypsa_net import attributes
from tests.pomodel.io.pypsa_net.support import OPTIONS, QUIET, cost_of, day

pypsa = pytest.importorskip("pypsa")
pytestmark = [pytest.mark.slow, QUIET]
UNIT = {"bus": "a", "p_nom": 100, "marginal_cost": 10, "committable": True, "p_min_pu": 0.3}


def inputs():
    """Each as (kind, attribute, whether as a series)."""
    n = pypsa.Network()
    found = set()
    for kind in set(n.all_components) - attributes.IGNORED_COMPONENTS:
        table = n.components[kind].defaults
        table = table[table.status != "Output"].drop("name")
        found |= {(kind, name, False) for name in table.index}
        found |= {(kind, name, True) for name in table.index[table.varying]}
    return found


def is_read(kind, name, as_series):
    as_value = name in words(attributes.MODELLED.get(kind, "")) and not as_series
    return as_value or name in attributes.read_as_series(kind)


def is_ignored(kind, name, _):
    return name in words(attributes.IGNORED.get(kind, ""))


def one_of_each():
    n = day([80, 120, 60])
    n.add("Bus", "b")
    n.add("Carrier", "gas", co2_emissions=0.2)
    n.add("GlobalConstraint", "co2", sense="<=", constant=30)
    n.add("Generator", "unit", **(UNIT | {"bus": "b"}), carrier="gas")
    ends = {"bus0": "a", "bus1": "b"}
    n.add("Line", "line", **ends, x=0.001, s_nom=20)
    n.add("Transformer", "trafo", **ends, x=0.1, s_nom=20)
    n.add("Link", "link", bus0="b", bus1="a", p_nom=30)
    n.add("StorageUnit", "battery", bus="a", p_nom=10, state_of_charge_initial=5)
    n.add("Store", "tank", bus="b", e_nom=10, e_initial=5)
    n.add("ShuntImpedance", "shunt", bus="a")
    return n


def change(n, kind, name, as_series):
    """Move it from its default in all elements. A series leaves it only in the last snapshot."""
    component = n.components[kind]
    default = component.defaults.default[name]
    if isinstance(default, str):
        other = {"bus": "b", "control": "PV"}.get(name, "other")
    elif isinstance(default, bool):
        other = not default
    else:
        other = default + 1 if np.isfinite(default) else 1.0
    if as_series:
        table = pd.DataFrame(float(default), n.snapshots, component.static.index)
        table.iloc[-1] = other
        component.dynamic[name] = table
    else:
        component.static[name] = other


def test_what_is_neither_read_nor_ignored_is_refused_by_name():
    n = one_of_each()
    n.add("Process", "smelter", bus0="a", bus1="b")
    others = [each for each in inputs() if not (is_read(*each) or is_ignored(*each))]
    others = [each for each in others if each[0] != "Process"]
    for each in others:
        change(n, *each)
    change(n, "Generator", "min_up_time", as_series=True)  # A later PyPSA may let this vary.
    with pytest.raises(InputError, match="series min_up_time.*Process smelter") as refusal:
        from_pypsa(n)
    assert ("Link", "committable", False) in others
    for kind, name, _ in others:
        assert re.search(rf"\b{name} of {kind}\b", str(refusal.value))


@pytest.mark.filterwarnings("ignore:The g of ShuntImpedance")
def test_what_is_ignored_changes_nothing_in_pypsa_either():
    n = one_of_each()
    before = cost_of(n)
    for each in sorted(inputs()):
        if is_ignored(*each):
            change(n, *each)
    assert cost_of(n) == approx(before)
    assert n.optimize(**OPTIONS) == ("ok", "optimal")
    assert n.objective == approx(before)


def test_the_random_networks_draw_all_that_is_read():
    from tests.oracles.random_pypsa import Draw

    missing = {each for each in inputs() if is_read(*each)}
    for seed in range(2000):
        if missing:
            missing -= Draw(seed).used
    assert missing == set()


@pytest.mark.parametrize(
    ("name", "load", "was_on", "cost"),
    [
        ("start_up_cost", [0, 0, 80, 80], 0, 160 * 100),
        ("shut_down_cost", [80, 80, 0, 0], 1, 160 * 10 + 2000),
    ],
)
def test_a_start_or_a_stop_costs_what_its_snapshot_says(name, load, was_on, cost):
    n = day(load)
    n.add("Generator", "unit", **UNIT, up_time_before=was_on)
    later = 20_000 if name == "start_up_cost" else 2000
    n.generators_t[name] = pd.DataFrame({"unit": [0.0, 0, later, later]}, n.snapshots)
    assert cost_of(n) == approx(cost)


@pytest.mark.parametrize(
    ("flags", "from_storage"),
    [
        ({}, 60),
        ({"cyclic_state_of_charge_per_period": True}, 0),
        ({"cyclic_state_of_charge": True, "state_of_charge_initial_per_period": True}, 60),
    ],
)
def test_with_an_investment_period_its_flags_decide_what_is_cyclic(flags, from_storage):
    n = day([80] * 4)
    n.add("StorageUnit", "s", bus="a", p_nom=20, max_hours=4, state_of_charge_initial=60, **flags)
    n.set_investment_periods([2025])
    assert cost_of(n) == approx(100 * (320 - from_storage))


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        ("StorageUnit", "p_set", -50),
        ("StorageUnit", "p_store_set", 50),
        ("StorageUnit", "p_dispatch_set", 5),
        ("StorageUnit", "state_of_charge_set", 75),
        ("Store", "e_set", 75),
    ],
)
def test_a_set_point_does_not_replace_the_limits_of_a_storage(kind, name, value):
    n = day([80] * 3)
    size = {"p_nom": 20, "max_hours": 3} if kind == "StorageUnit" else {"e_nom": 60}
    n.add(kind, "s", bus="a", **size, **{name: pd.Series([np.nan, np.nan, value], n.snapshots)})
    with pytest.raises(InputError, match=f"{name} of {kind} s"):
        cost_of(n)
