"""Two checks of the redispatch: python -m docs.benchmarks.redispatch choices|time."""

import sys
from dataclasses import replace

from threadpoolctl import threadpool_limits

from cases import load_study
from cases.runs.folds import in_folds
from docs.benchmarks.results import SOLVER
from pomodel import RobustOPF
from training import Settings, evaluate, fit
from training.methods.registry import set_type

REDISPATCH = Settings(recourse="redispatch")


class _PlainFirstStage(RobustOPF):
    """The paper's robust OPF, trained and scored with a redispatch."""

    recourse = "redispatch"


def choices():
    """The first stage and the set, judged in each fold on its own training hours alone."""
    for k, (study, _) in enumerate(in_folds(load_study("rts"), 4)[1]):
        costs = {}
        for label, kind, settings in (
            ("default", RobustOPF, REDISPATCH),
            ("plain first stage", _PlainFirstStage, REDISPATCH),
            ("budget set", RobustOPF, replace(REDISPATCH, set="budget")),
        ):
            recourse = "redispatch" if kind is RobustOPF else "affine"
            needed = set_type("prescribed", settings)
            opf = kind(study.system, set_type=needed, solver=SOLVER, recourse=recourse)
            policy = fit("prescribed", opf, study.train, settings).policy
            hours = study.train.take(slice(0, None, 3))
            costs[label] = f"{evaluate(opf, policy, hours).operating_cost.mean():,.0f}"
        print(f"fold {k}", costs)


def time():
    """Training under redispatch over training under the affine recourse, for one sample."""
    for name, method, solver, epochs in (
        ("case5", "prescribed", "highs", 100),
        ("case5", "p-all", "highs", 100),
        ("rts", "prescribed", "highs", 40),
        ("rts", "prescribed", "piqp", 40),
        ("rts", "p-all", "highs", 40),
    ):
        study, seconds = load_study(name), []
        for recourse in ("affine", "redispatch"):
            kind = "budget" if recourse == "affine" else "box"
            settings = Settings(recourse=recourse, epochs=epochs, set=kind)
            needed = set_type(method, settings)
            opf = RobustOPF(study.system, set_type=needed, solver=solver, recourse=recourse)
            run = fit(method, opf, study.train, settings)
            seconds.append(1e3 * run.seconds / run.samples)
        print(name, method, solver, "{:.1f} and {:.1f} ms a sample,".format(*seconds), end=" ")
        print(f"ratio {seconds[1] / seconds[0]:.2f}")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    with threadpool_limits(1):
        {"choices": choices, "time": time}[sys.argv[1]]()
