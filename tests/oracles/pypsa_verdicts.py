"""Whether a random PyPSA network costs here what it does in PyPSA's `optimize`."""

import io
import json
import re
import tempfile
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import pandas as pd
from pytest import approx

from cases.cli import main
from pomodel import InfeasibleError, InputError, RobustOPF, System, from_pypsa
from pomodel.io.pypsa_net.installed import release
from tests.oracles.random_pypsa import Draw

EQUAL = "equal"
ONE_WAY = "equal once PyPSA's storage goes one way at a time"
INFEASIBLE = "infeasible in both"
REFUSED = "refused by name"
NO_REFERENCE = "not solved by PyPSA"

_SIZES = {"Generator": "p_nom", "Link": "p_nom", "StorageUnit": "p_nom", "Store": "e_nom"}
_SIZES |= {"Line": "s_nom", "Transformer": "s_nom"}


def verdict(seed):
    """EQUAL, ONE_WAY, INFEASIBLE, REFUSED or NO_REFERENCE. Anything else fails an assertion."""
    with warnings.catch_warnings(action="ignore"):
        return compare(*reference(seed))


def reference(seed):
    """The draw, its solved network, and PyPSA's cost."""
    draw = Draw(seed)
    solved = draw.network()
    if release() < (1, 4):  # Its `optimize` fails on inactive elements, or counts them.
        for kind in _SIZES:
            table = solved.components[kind].static
            solved.remove(kind, table.index[~table.active])
    return draw, solved, operating_cost(solved)


def compare(draw, solved, theirs):
    if theirs is None:
        return NO_REFERENCE
    # Only a solved network has the sizes of its extendable parts.
    n = solved if draw.is_planning or draw.chance(0.3) else draw.network()
    try:
        ours = our_cost(n, from_a_file=draw.chance(0.15))
    except InputError as refusal:
        assert _names_its_cause(str(refusal), draw), refusal
        return REFUSED
    if ours == approx(theirs, rel=1e-6):
        return INFEASIBLE if ours == float("inf") else EQUAL
    assert ours > theirs and _goes_both_ways(solved), f"It costs {ours}, and in PyPSA {theirs}."
    if draw.is_quadratic:  # HiGHS cannot then choose the way.
        return NO_REFERENCE
    for kind, size in _SIZES.items():  # The sizes stay those that our plan was given.
        table = solved.components[kind].static
        if table[f"{size}_extendable"].any():
            table[f"{size}_set"] = table[f"{size}_opt"].where(table[f"{size}_extendable"])
    theirs = operating_cost(solved, _one_way)
    assert ours == approx(theirs, rel=1e-6), f"It costs {ours}, and in PyPSA {theirs}."
    return ONE_WAY


def operating_cost(n, extra_functionality=None):
    """PyPSA's optimum without capital costs; inf if it is infeasible, and None if PyPSA fails."""
    try:
        _, condition = n.optimize(
            multi_investment_periods=n.has_investment_periods,
            extra_functionality=extra_functionality,
            include_objective_constant=False,
            io_api="direct",
            log_to_console=False,
            solver_options={"mip_rel_gap": 0, "qp_iteration_limit": 100_000},
        )
    except (KeyError, ValueError, NotImplementedError):
        return None
    if condition != "optimal":
        return float("inf") if condition.startswith("infeasible") else None
    capital = 0.0
    for kind, size in _SIZES.items():
        table = n.components[kind].static
        is_built = table.active & table[f"{size}_extendable"]
        if n.has_investment_periods:
            is_built &= n.components[kind].get_active_assets(n.investment_periods[0])
        capital += (table.capital_cost * table[f"{size}_opt"])[is_built].sum()
    if n.has_investment_periods:
        capital *= n.investment_period_weightings.objective.iloc[0]
    return n.objective - capital


def our_cost(n, from_a_file):
    """pomodel's optimum for all snapshots; inf if there is no plan."""
    times = n.snapshots.get_level_values(-1)
    if from_a_file or len(times) == 1 or not isinstance(times, pd.DatetimeIndex):
        return _cost_by_command(n)
    system = System(from_pypsa(n), horizon=len(times), mip_gap=0)
    contexts = [system.context(time=time) for time in times]
    try:
        return RobustOPF(system, regularization=0).solve_horizon(contexts).objective
    except InfeasibleError:
        return float("inf")


def _cost_by_command(n):
    out = io.StringIO()
    err = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(out), redirect_stderr(err):
        path = Path(folder) / "grid.nc"
        n.export_to_netcdf(path)
        status = main(["solve", str(path), "--snapshots", "all", "--json", "--mip-gap", "0"])
    if status == 2:
        raise InputError(err.getvalue().splitlines()[-1])
    assert status in (0, 3), err.getvalue()
    return json.loads(out.getvalue())["objective"] if status == 0 else float("inf")


def _names_its_cause(message, draw):
    """Whether a message names an element of the network, and an attribute that was drawn."""
    said = set(re.findall(r"\w+", message.replace("angle limits", "v_ang_max")))
    elements = {name for _, name, _ in draw.elements}
    attributes = {attribute for _, attribute, _ in draw.used}
    return bool(said & elements and said & attributes)


def _goes_both_ways(n):
    results = n.storage_units_t
    return ((results.p_dispatch > 1e-6) & (results.p_store > 1e-6)).any(axis=None)


def _one_way(n, _):
    """Equation H9, which PyPSA lacks."""
    model = n.model
    store = model["StorageUnit-p_store"]
    charging = model.add_variables(coords=store.coords, binary=True, name="charging")
    model.add_constraints(store <= 100 * charging, name="only_charges")
    model.add_constraints(model["StorageUnit-p_dispatch"] <= 100 - 100 * charging, name="or_not")
