"""Every kind of set against enumeration of its vertices, the plain box, and finite differences."""

import itertools
import json
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

from pomodel import Budget, InputError, RobustOPF, TransformedBox, build_model
from tests.oracles.differences import verdict
from tests.support import loss_and_gradient, random_points, study
from training import ExceedanceCost, Settings, fit
from training.methods.registry import set_type
from training.methods.reshaping import with_kind_of_set


def variants(box, rng):
    size = len(box.center_mw)
    anchor = box.center_mw + rng.uniform(-1, 1, size) * box.half_width_mw
    return [
        Budget(box.center_mw, box.half_width_mw, anchor, *rng.uniform(1, size, 2)),
        TransformedBox(
            box.center_mw,
            box.half_width_mw,
            np.eye(size) / 2 + rng.uniform(-0.2, 0.2, (size, size)),
        ),
    ]


def test_reach_is_the_maximum_over_the_set():
    rng, (_, box) = np.random.default_rng(0), random_points(study("rts"), 1)[0]
    (budget, tilted), a = variants(box, rng), rng.standard_normal((20, 4))
    corners = (
        np.array([*itertools.product([-1, 1], repeat=4)]) @ tilted.mixing.T * box.half_width_mw
        + box.center_mw
    )
    assert np.array(tilted.reach(a)) == pytest.approx(
        np.array([(s * a @ corners.T).max(axis=1) for s in (1, -1)])
    )
    steps = np.hstack(
        [np.diag(box.center_mw + s * box.half_width_mw - budget.anchor_mw) for s in (1, -1)]
    )
    for row, ours in zip(a, budget.reach(a)[0], strict=True):
        best = linprog(
            -row @ steps,
            np.kron(np.eye(2), np.ones(4)),
            [budget.budget_above, budget.budget_below],
            bounds=(0, 1),
        )
        assert ours == pytest.approx(row @ budget.anchor_mw - best.fun)


@pytest.mark.parametrize(("name", "count"), [("case5", 6), ("rts", 2)])
@pytest.mark.slow
def test_screened_solves_match_the_whole_lp_and_cover_the_set(name, count):
    case, rng = study(name), np.random.default_rng(1)
    opfs = {
        kind: RobustOPF(case.system, set_type=kind, regularization=0)
        for kind in (Budget, TransformedBox)
    }
    for context, box in random_points(case, count):
        for uncertainty in variants(box, rng):
            dispatch = opfs[type(uncertainty)].solve(context, uncertainty)
            model = build_model(case.system, context, uncertainty)
            pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(model))
            assert dispatch.objective == pytest.approx(pyo.value(model.objective), rel=1e-7)
            uncovered = (
                (uncertainty.reach(dispatch.exposure.a)[0] + dispatch.exposure.b).clip(0).sum()
            )
            assert uncovered == pytest.approx(
                dispatch.shortfall_penalty / case.system.prices.shortfall, abs=1e-6
            )


def test_the_box_is_a_special_case():
    system, ((context, box),) = study("case5").system, random_points(study("case5"), 1)
    expected = RobustOPF(system).solve(context, box).objective
    same = (
        Budget(box.center_mw, box.half_width_mw, [0, 0], 2, 2),
        TransformedBox(box.center_mw, box.half_width_mw, np.eye(2)),
    )
    for uncertainty in same:
        assert RobustOPF(system, set_type=type(uncertainty)).solve(
            context, uncertainty
        ).objective == pytest.approx(expected)
    with pytest.raises(InputError, match="built for a Box"):
        RobustOPF(system).solve(context, same[0])


@pytest.mark.parametrize(
    ("name", "kind", "map_"),
    [
        ("case5", "budget", "mlp"),
        ("case5", "transformed", "linear"),
        ("case5", "ellipsoid", "linear"),
        ("rts", "budget", "linear"),
    ],
)
@pytest.mark.slow
def test_weight_gradients_match_finite_differences(name, kind, map_):
    case, rng = study(name), np.random.default_rng(2)
    settings = Settings(set=kind, map=map_, sampler="pooled", epochs=0, batch_size=1)
    opf, few = (
        RobustOPF(case.system, set_type=set_type("prescribed", settings), solver="piqp"),
        case.train.take(slice(120)),
    )
    policy = with_kind_of_set(fit("prescribed", opf, few, settings).policy, kind, exact=False)
    weights = policy.map.weights + 0.2 * rng.standard_normal(policy.map.weights.shape)
    moves = rng.standard_normal((4, *weights.shape))
    batch = (few.take([0, 50]), [few.errors_mw] * 2)

    def result(steps):
        moved = policy.with_weights(weights + np.tensordot(steps, moves, 1))
        return loss_and_gradient(opf, moved, ExceedanceCost(), *batch)

    analytic = moves.reshape(4, -1) @ result(np.zeros(4))[1].ravel()
    assert verdict(analytic, lambda steps: result(steps)[0], np.zeros(4), 1e-6) == "match"


@pytest.mark.parametrize(
    ("kind", "map_"), [("budget", "linear"), ("transformed", "mlp"), ("ellipsoid", "mlp")]
)
@pytest.mark.slow
def test_their_policies_prescribe_solve_and_explain(cli, kind, map_):
    options = f"--method prescribed --set {kind} --map {map_} --sampler rescaled --epochs 1"
    options += " --batch-size 2 --yardstick 0 --solver piqp"
    assert cli("run", "case5", *options.split()).status == 0
    policy = "results/case5/policies/prescribed.json"
    Path("next.csv").write_text("demand,W1_forecast,W2_forecast\n1000,100,150\n")
    prescribed = cli("prescribe", policy, "next.csv")
    assert "not a box, and the last columns give the rest" in prescribed.err
    header, row = (line.split(",") for line in prescribed.out.splitlines())
    reply = cli("explain", "case5", "--policy", policy, "--json").json
    assert reply["half_width_mw"]["W1"] == pytest.approx(
        float(row[header.index("W1_half_width_mw")])
    )
    assert reply["objective_gradient"]["half_width_mw"]["W1"] > 0
    assert json.loads(Path(policy).read_text())["map"]["kind"].lower().startswith(map_)
    assert "What binds" in cli("explain", "case5", "--policy", policy).out
