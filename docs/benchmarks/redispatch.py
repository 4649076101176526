"""Two checks of the redispatch: python -m docs.benchmarks.redispatch choices|time."""

from cases import load_study
from cases.runs.folds import in_folds
from docs.benchmarks.harness import run_part
from docs.benchmarks.results import SOLVER
from pomodel import Box, Budget, RobustOPF
from training import Settings, evaluate, fit

RUNS = [
    ("case5", "prescribed", "highs", 100),
    ("case5", "p-all", "highs", 100),
    ("rts", "prescribed", "highs", 40),
    ("rts", "prescribed", "piqp", 40),
    ("rts", "p-all", "highs", 40),
]
"""The study, the method, the solver and the epochs of each timing."""


class PlainFirstStage(RobustOPF):
    """The paper's robust OPF, trained and scored with a redispatch."""

    recourse = "redispatch"


def choices():
    """The first stage and the set, judged in each fold on its own training hours alone."""
    _, folds = in_folds(load_study("rts"), 4)
    for k, fold in enumerate(folds):
        system = fold.study.system
        opfs = {
            "default": RobustOPF(system, solver=SOLVER, recourse="redispatch"),
            "plain first stage": PlainFirstStage(system, solver=SOLVER),
            "budget set": RobustOPF(system, set_type=Budget, solver=SOLVER, recourse="redispatch"),
        }
        hours = fold.study.train.take(slice(0, None, 3))
        for label, opf in opfs.items():
            policy = fit("prescribed", opf, fold.study.train).policy
            cost = evaluate(opf, policy, hours).operating_cost.mean()
            print(f"fold {k}, {label}: {cost:,.0f} $/h")


def sample_ms(study, method, solver, epochs, recourse):
    """The milliseconds that one sample takes in training."""
    has_budget = method == "prescribed" and recourse == "affine"
    set_type = Budget if has_budget else Box
    opf = RobustOPF(study.system, set_type=set_type, solver=solver, recourse=recourse)
    run = fit(method, opf, study.train, Settings(epochs=epochs))
    return 1e3 * run.seconds / run.samples


def time():
    """Training under redispatch over training under the affine recourse, for one sample."""
    for name, method, solver, epochs in RUNS:
        study = load_study(name)
        affine = sample_ms(study, method, solver, epochs, "affine")
        redispatch = sample_ms(study, method, solver, epochs, "redispatch")
        times = f"{affine:.1f} and {redispatch:.1f} ms a sample"
        print(name, method, solver, f"{times}, ratio {redispatch / affine:.2f}")


if __name__ == "__main__":
    run_part({"choices": choices, "time": time})
