"""What the report shows of the best policy's dispatches. They are solved here, and stored."""

import math
import warnings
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

_EXPLAINED = ["dispatch_mw", "reserve_up_mw", "reserve_down_mw"]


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
    """Dispatch the best policy in some test periods."""
    best = next((name for name in ranking(results) if name in results.trainings), None)
    if best is None:
        return Insights(None)
    test = results.study.test
    system = results.study.system
    policy = results.trainings[best].policy
    opf = opfs.of(policy)
    with warnings.catch_warnings(action="ignore"):  # The run gave them.
        outages = _sample_binding_outages(opf, policy, test) if system.outages else None
        shares = len(opf.model.providers) * len(system.resources)
        if shares > EXPLAINED_SHARES or system.horizon_length > 1:
            return Insights(best, outages)
        row = int((results.outcomes[best].status == "solved").argmax())
        try:
            dispatch = opf.solve(test.context(system, row), policy.sets(test.take([row]))[0])
            fields = list(parameters(dispatch.uncertainty))
            wrt = "half_width_mw" if "half_width_mw" in fields else fields[0]
            jacobian = dispatch.explain().jacobian(_EXPLAINED, wrt)
        except (InfeasibleError, ModelError, SolverError):  # The report can do without it.
            return Insights(best, outages)
    return Insights(best, outages, jacobian, wrt, test.label(row))


def _sample_binding_outages(opf: RobustOPF, policy: Policy, test: History) -> pd.DataFrame:
    """Count the outages that bind in horizons that are spread evenly over the test periods."""
    horizons = groups_of(test, opf.system.horizon_length)
    count = math.ceil(SAMPLED_PERIODS / opf.system.horizon_length)
    chosen = np.unique(np.linspace(0, len(horizons) - 1, count).astype(int))
    sample = test.take(np.concatenate([horizons[k] for k in chosen]))
    without_actuals = sample.table.drop(columns=[f"{name}_actual" for name in test.resources])
    schedule = policy.dispatch(opf, with_table(sample, without_actuals))
    return binding_outages(schedule.outages)
