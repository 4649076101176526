"""Train and evaluate the methods of a study."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from cases.results import Results, save_results
from cases.study import Study
from pomodel import RobustOPF
from pomodel.files import PathLike
from sensitivity import Solver
from training import METHODS, Settings, evaluate, fit, save_policy
from training.methods import check_method


def run_study(
    study: Study,
    methods: Sequence[str] | None = None,
    settings: Settings | None = None,
    *,
    solver: str | Solver = "highs",
    out: PathLike | None = None,
    progress: bool = False,
) -> Results:
    """Fit each method (by default, all that apply) and score all on the same test sample."""
    settings = settings or Settings(seed=study.seed)
    if settings.preset == "paper" and settings.batch_size is None:
        settings = replace(settings, batch_size=study.paper_batch_size)
    usable = [method for method in METHODS if method != "p-cond" or study.truth is not None]
    methods = list(dict.fromkeys(methods or usable))
    for method in methods:
        check_method(method, study.truth)
    opf = RobustOPF(study.system, regularization=study.regularization, solver=solver)
    errors, trainings, outcomes = study.test_errors(), {}, {}
    for method in methods:
        with tqdm(desc=f"{method}: train", disable=not progress, leave=False) as bar:
            run = fit(
                method,
                opf,
                study.train,
                settings,
                truth=study.truth,
                after_epoch=lambda _: bar.update(),
            )
        trainings[method] = run
        if out is not None:
            save_policy(run.policy, Path(out) / "policies" / f"{method}.json")
        with tqdm(
            desc=f"{method}: test", total=len(study.test), disable=not progress, leave=False
        ) as bar:
            outcomes[method] = evaluate(opf, run.policy, study.test, errors, progress=bar.update)
    results = Results(study, settings, trainings, outcomes)
    if out is not None:
        save_results(results, Path(out))
    return results
