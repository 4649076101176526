"""The stochastic program against its extensive form."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pomodel import Box, InputError, StochasticOPF, build_model
from tests.support import random_points, study


def test_cuts_give_the_optimum_of_the_extensive_form():
    case, rng = study("case5"), np.random.default_rng(0)
    program = StochasticOPF(case.system, tolerance=1e-9)
    for context, _ in random_points(case, 3):
        errors = rng.normal(0, 25, (60, 2))
        # With an empty box, the robust model is left with the first stage's constraints.
        m = build_model(case.system, context, Box.zero(2))
        m.over = pyo.VarList(bounds=(0, None))
        m.scenarios = pyo.ConstraintList()
        for xi in errors.tolist():
            for g in m.providers:
                move = xi[0] * m.participation[g, "W1"] + xi[1] * m.participation[g, "W2"]
                m.scenarios.add(m.over.add() >= -move - m.reserve_up[g])
                m.scenarios.add(m.over.add() >= move - m.reserve_down[g])
            for name, line in m.line.items():
                flow = line.flow + xi[0] * line.response["W1"] + xi[1] * line.response["W2"]
                for sign in (1, -1):
                    m.scenarios.add(m.over.add() >= sign * flow - m.line_limit_mw[name])
        m.objective.expr += 2000 / 60 * sum(m.over.values())
        pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))
        ours = program.solve(context, errors)
        assert [ours.lower_bound, ours.operating_cost] == pytest.approx(
            [pyo.value(m.objective)] * 2, rel=1e-7
        )


@pytest.mark.parametrize("tolerance", [-1e-4, float("nan"), "tight", None])
def test_a_tolerance_that_could_never_be_met_is_refused(tolerance):
    with pytest.raises(InputError, match="tolerance must be"):
        StochasticOPF(study("case5").system, tolerance=tolerance)
