"""Draw every figure of the docs: python -m docs.tools.figures."""

from pathlib import Path

from matplotlib.figure import Figure

from cases import load_study, plots, run_study
from docs.tools.pages import pieces, printed
from pomodel import RobustOPF
from training import Settings, fit

FOLDER = Path(__file__).parents[1] / "figures"


def save(name, draw, panels=1, size=(7.5, 4)):
    figure = Figure(figsize=size, layout="constrained")
    draw(figure.subplots(1, panels, sharex=True, sharey=True))
    figure.savefig(FOLDER / f"{name}.png", dpi=110, metadata={"Software": None})


def policies(study, methods, **settings):
    results = run_study(study, methods, Settings(**settings), solver="piqp", yardstick=0)
    return results, {method: run.policy for method, run in results.trainings.items()}


def five_bus():
    a, b = load_study("case5"), load_study("case5-b")
    results, trained = policies(a, None)
    pairs = {"A": (a, trained["p-all"]), "B": (b, policies(b, ["p-all"])[1]["p-all"])}
    save("network", lambda ax: plots.network_diagram(a.system, ax), size=(7.5, 3.6))
    save("cost-boxes", lambda ax: plots.cost_boxes(results, ax))
    save("cost-parts", lambda ax: plots.cost_parts(results, ax))
    save("weights", lambda ax: plots.map_weights(trained["prescribed"], ax), size=(7.5, 3.4))

    def two_loads(axes):
        nominal = a.system.context()
        for ax, load in zip(axes, (1, 0.7), strict=True):
            context = a.system.context(load * nominal.demand_mw, load * nominal.forecast_mw)
            sets = {
                name: policy.set_for(study.system, context)
                for name, (study, policy) in pairs.items()
            }
            plots.sets_over_errors(sets, a.train, ax=ax).set_title(f"{load:.0%} load", loc="right")

    save("configurations", two_loads, 2, (9, 4))
    chance = policies(a, ["single", "p-all"], objective="chance")[1]
    boxes = {"p-all": chance["p-all"].sets(a.test), "single": chance["single"].sets(a.test)[0]}
    save("chance-boxes", lambda ax: plots.sets_over_errors(boxes, a.train, ax=ax))
    shown = {
        "learned sets": trained["prescribed"].sets(a.test.take(slice(25))),
        "10th-90th percentile": trained["percentile"].sets(a.test)[0],
    }
    save("sets", lambda ax: plots.sets_over_errors(shown, a.train, ax=ax), size=(7.5, 3.6))


def rts():
    study = load_study("rts")
    policy = fit("p-all", RobustOPF(study.system, solver="piqp"), study.train).policy
    save(
        "rts-intervals",
        lambda ax: plots.intervals_against_errors(policy, study.test, ax),
        size=(7.5, 4.5),
    )


def of_page(page, name):
    """The figure that a page draws."""
    names = {}
    for language, body in pieces((FOLDER.parent / f"{page}.md").read_text("utf-8")):
        if language == "python":
            printed(language, body, names)
    names["figure"].savefig(FOLDER / f"{name}.png", dpi=90, metadata={"Software": None})


if __name__ == "__main__":
    of_page("walkthroughs/9-tomorrow", "day")
    of_page("walkthroughs/11-a-day", "horizon")
    of_page("walkthroughs/12-ac", "ac-sets")
    of_page("kkt", "sweep")
    five_bus()
    rts()
