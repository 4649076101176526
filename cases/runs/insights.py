"""What the report shows of the best policy's dispatches. They are solved here, and stored."""

import math
import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from cases.runs.own import OPFs
from cases.runs.results import Results, ranking
from pomodel import RobustOPF
from pomodel.sets import parameters
from sensitivity import InfeasibleError, ModelError, SolverError
from training import History, Policy
from training.data.blocks import groups_of
from training.data.history import with_table
from training.operation.schedule import binding_outages

SAMPLED_PERIODS = 48
EXPLAINED_SHARES = 1500
"""Above this many participation factors, a Jacobian takes too long for a report."""


class Insights(NamedTuple):
    """The `outages` that bind in some test periods, and a `jacobian` by `wrt` in one `context`.

    `best` is the best method that has a policy, if any has.
    """

    best: str | None
    outages: pd.DataFrame | None = None
    jacobian: pd.DataFrame | None = None
    wrt: str = ""
    context: str = ""


def insights_of(results: Results, opfs: OPFs) -> Insights:
    best = next((name for name in ranking(results) if name in results.trainings), None)
    if best is None:
        return Insights(None)
    test, system = results.study.test, results.study.system
    policy, found = results.trainings[best].policy, Insights(best)
    opf = opfs.of(policy)
    with warnings.catch_warnings(action="ignore"):  # The run gave them.
        if system.outages:
            found = found._replace(outages=_outages(opf, policy, test))
        if (
            len(opf.model.providers) * len(system.resources) > EXPLAINED_SHARES
            or system.horizon_length > 1
        ):
            return found
        row = int((results.outcomes[best].status == "solved").argmax())
        with suppress(InfeasibleError, ModelError, SolverError):  # The report can do without it.
            dispatch = opf.solve(test.context(system, row), policy.sets(test.take([row]))[0])
            fields = list(parameters(dispatch.uncertainty))
            wrt = "half_width_mw" if "half_width_mw" in fields else fields[0]
            of = ["dispatch_mw", "reserve_up_mw", "reserve_down_mw"]
            jacobian = dispatch.explain().jacobian(of, wrt)
            found = found._replace(jacobian=jacobian, wrt=wrt, context=test.label(row))
    return found


def _outages(opf: RobustOPF, policy: Policy, test: History) -> pd.DataFrame:
    groups = groups_of(test, opf.system.horizon_length)
    count = math.ceil(SAMPLED_PERIODS / opf.system.horizon_length)
    chosen = np.unique(np.linspace(0, len(groups) - 1, count).astype(int))
    part = test.take(np.concatenate([groups[k] for k in chosen]))
    table = part.table.drop(columns=[f"{name}_actual" for name in test.resources])
    return binding_outages(policy.dispatch(opf, with_table(part, table)).outages)
