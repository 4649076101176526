"""The two-stage program with redispatch against its extensive form."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pomodel import Box, RobustOPF, StochasticOPF, build_model
from tests.oracles.angle_redispatch import add_outcome
from tests.support import add_storage, random_points, study


def test_groups_give_the_optimum_of_the_extensive_form():
    case, rng = study("case5"), np.random.default_rng(0)
    program = StochasticOPF(case.system, tolerance=1e-8, recourse="redispatch")
    for context, _ in random_points(case, 2):
        errors = rng.normal(0, 18, (50, 2))
        # With an empty box, the robust model is left with the first stage's constraints.
        m = build_model(case.system, context, Box.zero(2))
        lowest = {g: m.dispatch[g] - m.reserve_down[g] for g in m.generators}
        highest = {g: m.dispatch[g] + m.reserve_up[g] for g in m.generators}
        m.outcome = pyo.Block(range(50))
        costs = [
            add_outcome(block, case.system, context.demand_mw, actual, lowest, highest)
            for block, actual in zip(m.outcome.values(), context.forecast_mw + errors, strict=True)
        ]
        m.objective.expr = m.reserve_cost + sum(costs) / 50
        pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))
        ours = program.solve(context, errors)
        assert [ours.lower_bound, ours.operating_cost] == pytest.approx([m.objective()] * 2)


def test_it_has_a_users_device_and_notices_edits():
    system, calm = study("case5").system, np.zeros((1, 2))
    opf = add_storage(RobustOPF(system, regularization=0, recourse="redispatch"), "5", "4")
    program = StochasticOPF(opf)
    for price in (14, 9):
        opf.model.energy_price["G1"] = program.model.energy_price["G1"] = price
        found = program.solve(system.context(), calm)
        assert found.operating_cost == pytest.approx(opf.solve().objective, rel=1e-4)
