"""Record what one source tree computes, and compare another tree with that record.

    PYTHONPATH=OLD_TREE python docs/benchmarks/record.py write record.json
    PYTHONPATH=NEW_TREE python docs/benchmarks/record.py compare record.json [CASE ...]

It uses only public names, so it runs on any tree that has them. A case may be a pattern, such as
"case5-*". The difference of a column is its largest change, as a share of its largest recorded
value or of 1. The exit status is 1 if a quantity differs by more than the tolerance.
"""

import argparse
import fnmatch
import json
import sys
import time
import traceback
import warnings
from dataclasses import dataclass, fields, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import pomodel
from cases import load_study
from pomodel import (
    Box,
    Budget,
    Deployment,
    Ellipsoid,
    Requirement,
    RobustOPF,
    StochasticOPF,
    TransformedBox,
)
from training import (
    SGD,
    CVaR,
    ExceedanceCost,
    History,
    LinearMap,
    PooledErrors,
    Recipe,
    RedispatchCost,
    Settings,
    evaluate,
    fit,
    train,
)

CENTER = [-3.0, 2.0]
HALF_WIDTH = [17.0, 26.0]
MIXING = [[0.8, 0.3], [0.2, 0.9]]
SETS = {
    "box": Box(CENTER, HALF_WIDTH),
    "budget": Budget(CENTER, HALF_WIDTH, [0.5, -0.5], 1.4, 1.2),
    "transformed": TransformedBox(CENTER, HALF_WIDTH, MIXING),
    "ellipsoid": Ellipsoid(CENTER, HALF_WIDTH, MIXING),
    "deployment": Deployment([-21, -28], [12, 17]),
    "requirement": Requirement(CENTER, HALF_WIDTH),
}
LOSSES = {
    "affine": {
        "exceedance": ExceedanceCost(),
        "penalised": ExceedanceCost(penalised=True),
        "cvar": CVaR(risk=0.05, multiplier=300, multiplier_step=1, threshold_step=0.5),
    },
    "redispatch": {
        "redispatch": RedispatchCost(scenarios=12),
        "risk": RedispatchCost(scenarios=12, risk=0.05, multiplier=2, penalised=True),
    },
}
PAST_ERRORS = 12
"""No more than `scenarios`, so that a gradient does not depend on which errors are drawn."""

study_named = cache(load_study)


# The policies


def shape_like(example):
    """A `Shape` whose outputs are the fields of a set like the example, one after another."""
    names = [field.name for field in fields(example)]
    shapes = [np.shape(getattr(example, name)) for name in names]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])

    @dataclass(frozen=True)
    class Fields:
        set_type = Box if isinstance(example, Requirement) else type(example)

        def __call__(self, outputs, physical):
            parts = np.split(outputs, ends[:-1])
            arrays = map(np.reshape, parts, shapes)
            return type(example)(*(array.tolist() for array in arrays))

        def gradient(self, outputs, physical, grad):
            return np.concatenate([np.ravel(grad[name]) for name in names])

    return Fields()


def untrained_policy(system, history, recourse):
    """The policy that `p-all` starts from: a box between two percentiles, within range."""
    return fit("p-all", system, history, Settings(epochs=0, recourse=recourse)).policy


def with_constant_set(policy, uncertainty):
    """A copy of the policy that gives this set in every context."""
    outputs = [np.ravel(getattr(uncertainty, field.name)) for field in fields(uncertainty)]
    constant = LinearMap.constant(np.concatenate(outputs), len(policy.features.names))
    return replace(policy, map=constant, shape=shape_like(uncertainty))


# The quantities. Each function yields pairs of a name and a table, an array or a number.


def period_quantities(opf, policy, history):
    """The plan for the first period, its real time and its sensitivities."""
    context = history.context(opf.system, 0)
    dispatch = opf.solve(context, policy.set_for(opf.system, context))
    yield "objective", dispatch.objective
    yield "costs", pd.Series(dispatch.costs)
    yield "generators", dispatch.generators
    yield "resources", dispatch.resources
    yield "buses", dispatch.buses
    yield "lines", dispatch.lines
    yield "outages", dispatch.outages

    real_time = dispatch.redispatch(context.forecast_mw + history.errors_mw[0])
    yield "real-time costs", pd.Series(real_time.costs)
    yield "real-time prices", real_time.buses.price
    yield from sensitivities(dispatch.explain(), policy)


def sensitivities(explanation, policy):
    """The derivatives of the objective, the dispatch and the prices."""
    width = "upward_mw" if policy.shape.set_type is Deployment else "half_width_mw"
    yield "objective gradient", explanation.objective_gradient([width, "forecast_mw"])
    yield "dispatch jacobian", explanation.jacobian(["dispatch_mw", "reserve_up_mw"], width).values
    yield "price jacobian", explanation.jacobian("price", "forecast_mw").values


def schedule_quantities(opf, policy, history):
    """The plans, real times and scores of all periods."""
    schedule = policy.dispatch(opf, history)
    yield "schedule costs", schedule.costs
    yield "schedule dispatch", schedule.dispatch_mw.values
    yield "schedule reserve up", schedule.reserve_up_mw.values
    yield "schedule reserve down", schedule.reserve_down_mw.values
    yield "schedule prices", schedule.price.values
    yield "schedule energy", schedule.energy_mwh
    yield "replay costs", schedule.real_time.costs
    yield "replay prices", schedule.real_time.price.values
    yield "evaluate", evaluate(opf, policy, history)


def training_quantities(opf, policy, history, batch_size):
    """For each loss, the value and the gradient of one step on the whole history."""
    sampler = PooledErrors(history.take(range(min(PAST_ERRORS, len(history)))))
    for name, loss in LOSSES[policy.recourse].items():
        recipe = Recipe(
            loss=loss, sampler=sampler, optimiser=SGD(1.0), epochs=1, batch_size=batch_size
        )
        run = train(opf, policy, history, recipe)
        yield f"{name} loss", run.curve
        yield f"{name} gradient", policy.map.weights - run.policy.map.weights


def single_periods(system, past, periods, recourse, uncertainty=None):
    """All quantities of a system that plans each period alone."""
    policy = untrained_policy(system, past, recourse)
    if uncertainty is not None:
        policy = with_constant_set(policy, uncertainty)
    opf = policy.opf(system)
    yield from period_quantities(opf, policy, periods)
    yield from schedule_quantities(opf, policy, periods)
    yield from training_quantities(opf, policy, periods, len(periods))


# The cases


def case5(recourse, kind=None, count=12, **changes):
    study = study_named("case5")
    system = replace(study.system, **changes)
    periods = study.test.take(range(count))
    yield from single_periods(system, study.train, periods, recourse, SETS.get(kind))


def case5_changing_grid(recourse):
    study = study_named("case5")
    table = study.test.take(range(6)).table.assign(
        pmax_G5=[300, np.nan, 150, np.nan, 400, np.nan],
        price_G3=[35, 28, np.nan, np.nan, 33, np.nan],
        on_G1=[1, 0, 1, 1, 0, 1],
        limit_L6=[170, np.nan, np.nan, 150, np.nan, np.nan],
        in_service_L2=[0, 1, 1, 0, 1, 1],
    )
    periods = History(table, study.system.resource_names)
    yield from single_periods(study.system, study.train, periods, recourse)


def case5_with_link(recourse):
    network = study_named("case5").system.network
    link = {"from_bus": "5", "to_bus": "2", "pmax_mw": 40, "loss_share": 0.02}
    generators = network.generators.assign(quadratic_price=0.01)
    network = replace(network, links=pd.DataFrame(link, ["link"]), generators=generators)
    yield from case5(recourse, network=network)


def with_hourly_times(history, start):
    times = pd.date_range(start, periods=len(history), freq="h")
    return History(history.table.assign(time=times), history.resources)


def case5_horizon(recourse, ramps=False, storage=False, commitment=False, **changes):
    study = study_named("case5")
    network = study.system.network
    units = pd.DataFrame(index=["G2", "G3", "G4"])
    if ramps:
        units = units.assign(ramp_up_mw=[60, 150, 110], ramp_down_mw=[50, 140, 120])
    if commitment:
        units = units.assign(start_cost=[300, 900, 200], min_up_hours=[2, 3, 1])
        generators = network.generators.assign(
            pmin_mw=[0, 30, 60, 20, 0], fixed_cost=[0, 150, 400, 250, 0]
        )
        network = replace(network, generators=generators)
    if ramps or commitment:
        network = replace(network, units=units)
    if storage:
        battery = {"bus": "2", "discharge_mw": 40, "capacity_mwh": 90, "efficiency_in": 0.9}
        network = replace(network, storage=pd.DataFrame(battery, ["battery"]))
    system = replace(
        study.system, network=network, horizon=4, mip_gap=0, mip_seconds=1e6, **changes
    )
    periods = with_hourly_times(study.test.take(range(8)), "2025-03-01")
    past = with_hourly_times(study.train.take(range(240)), "2025-01-01")
    policy = untrained_policy(system, past, recourse)
    opf = policy.opf(system)

    contexts = [periods.context(system, row) for row in range(4)]
    plan = opf.solve_horizon(contexts, [SETS["box"]] * 4)
    yield "objective", plan.objective
    yield "dispatch", plan.dispatch_mw.values
    yield "on", plan.on
    yield from sensitivities(plan.explain(), policy)
    yield from schedule_quantities(opf, policy, periods)
    yield from training_quantities(opf, policy, periods, 2)


def case5_check_ac():
    system = study_named("case5").system
    check = RobustOPF(system).solve(system.context(900), SETS["box"]).check_ac()
    yield "cases", check.cases
    yield "buses", check.buses


def case5_stochastic(recourse):
    study = study_named("case5")
    program = StochasticOPF(study.system, recourse=recourse, tolerance=1e-8)
    dispatch = program.solve(study.system.context(800), study.train.errors_mw[:30])
    yield "operating cost", dispatch.operating_cost


def case5_methods(recourse, methods):
    """The intervals of built-in methods after a few epochs, and their scores on many errors."""
    study = study_named("case5")
    past = study.train.take(range(60))
    periods = study.test.take(range(4))
    errors = [study.train.errors_mw[:40]] * len(periods)
    settings = Settings(epochs=3, batch_size=4, recourse=recourse)
    for method in methods:
        policy = fit(method, study.system, past, settings).policy
        yield f"{method} intervals", policy.prescribe(periods)
        yield f"{method} scores", evaluate(study.system, policy, periods, errors)


def bundled(name, recourse, rows, **changes):
    study = study_named(name)
    system = replace(study.system, **changes)
    yield from single_periods(system, study.train, study.test.take(rows), recourse)


def rts_day():
    """Three hours of the day. Only the relaxation of its commitment has one exact optimum."""
    study = study_named("rts-day")
    system = replace(study.system, horizon=3, mip_gap=0.5, mip_seconds=1e6)
    periods = study.test.take(range(15, 18))
    policy = untrained_policy(system, study.train, "redispatch")
    opf = policy.opf(system)
    yield from training_quantities(opf, policy, periods, 1)
    yield "rounded plan", evaluate(opf, policy, periods)


def all_cases():
    """The function of each case, by its name."""
    cases = {}
    for recourse in LOSSES:
        horizon = partial(case5_horizon, recourse)
        for kind in SETS:
            cases[f"case5-{kind}-{recourse}"] = partial(case5, recourse, kind)
        cases[f"case5-b-{recourse}"] = partial(bundled, "case5-b", recourse, range(12))
        cases[f"outages-{recourse}"] = partial(case5, recourse, contingencies=["L1", "L6"])
        cases[f"unit-outages-{recourse}"] = partial(case5, recourse, generator_outages=["G2", "G3"])
        cases[f"changing-{recourse}"] = partial(case5_changing_grid, recourse)
        cases[f"link-{recourse}"] = partial(case5_with_link, recourse)
        cases[f"ramps-{recourse}"] = partial(horizon, ramps=True)
        cases[f"storage-{recourse}"] = partial(horizon, storage=True)
        cases[f"commitment-{recourse}"] = partial(horizon, commitment=True)
        cases[f"stochastic-{recourse}"] = partial(case5_stochastic, recourse)
        cases[f"rts-{recourse}"] = partial(bundled, "rts", recourse, range(100, 2000, 240))
    cases["day"] = partial(
        case5_horizon,
        "redispatch",
        ramps=True,
        storage=True,
        commitment=True,
        quick_start=["G4"],
        contingencies=["L6"],
    )
    cases["ac"] = partial(case5, "redispatch", "box", count=3, ac=True)
    cases["ac-check"] = case5_check_ac
    cases["methods-affine"] = partial(
        case5_methods, "affine", ["percentile", "single", "p-all", "p-bins", "quantile", "gaussian"]
    )
    cases["methods-redispatch"] = partial(
        case5_methods, "redispatch", ["p-all", "reserve-rule", "deployment"]
    )
    cases["rts-outages"] = partial(bundled, "rts", "redispatch", [100, 900], contingencies="all")
    cases["rts-day"] = rts_day
    cases["case2000"] = partial(bundled, "case2000", "affine", range(2))
    return cases


# Recording and comparing


def columns_of(value):
    """The numbers of a table, an array or a number, as a list for each column."""
    if not isinstance(value, pd.DataFrame):
        return {"": np.ravel(value).astype(float).tolist()}
    numbers = value.select_dtypes(["number", "bool"]).astype(float)
    return {str(name): column.tolist() for name, column in numbers.items()}


def measure(case):
    """Yield each quantity's name, with its columns and the CPU time since the one before."""
    began = time.process_time()
    for name, value in case():
        seconds = time.process_time() - began
        yield name, {"columns": columns_of(value), "seconds": seconds}
        began = time.process_time()


def difference(recorded, computed):
    """The relative difference of two columns; inf if their lengths, NaNs or infinities differ."""
    if len(recorded) != len(computed):
        return np.inf
    recorded = np.array(recorded)
    computed = np.array(computed)
    finite = np.isfinite(recorded) & np.isfinite(computed)
    if not np.array_equal(recorded[~finite], computed[~finite], equal_nan=True):
        return np.inf
    change = np.abs(recorded[finite] - computed[finite]).max(initial=0)
    return change / np.abs(recorded[finite]).max(initial=1)


def compare_case(case, recorded):
    """A row for each recorded quantity. One that an error left out has the difference inf."""
    computed = {}
    try:
        for name, quantity in measure(case):
            computed[name] = quantity
    except Exception:
        traceback.print_exc()
    rows = {}
    for name, before in recorded.items():
        after = computed.get(name, {"columns": {}, "seconds": np.nan})
        differences = {"": 0.0 if name in computed else np.inf}
        for column, values in before["columns"].items():
            differences[column] = difference(values, after["columns"].get(column, []))
        worst = max(differences, key=differences.get)
        rows[name] = {
            "difference": differences[worst],
            "column": worst,
            "cpu_before": before["seconds"],
            "cpu_after": after["seconds"],
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    return table.assign(cpu_ratio=table.cpu_after / table.cpu_before)


def write(file, cases):
    """Add these cases to the record in the file."""
    record = json.loads(file.read_text()) if file.exists() else {}
    for name, case in cases.items():
        record[name] = dict(measure(case))
        file.write_text(json.dumps(record))
        seconds = sum(quantity["seconds"] for quantity in record[name].values())
        print(f"{name:32} {len(record[name]):3} quantities {seconds:6.2f} s", flush=True)


def compare(file, cases, tolerance, show_all):
    """Print how each case compares with the record, and return whether all agree."""
    record = json.loads(file.read_text())
    all_agree = True
    for name, case in cases.items():
        table = compare_case(case, record[name])
        differs = table.difference > tolerance
        verdict = "DIFFERS" if differs.any() else "agrees"
        ratio = table.cpu_after.sum(skipna=False) / table.cpu_before.sum()
        print(f"{name:32} {verdict:8} {table.difference.max():8.1e}   CPU ×{ratio:.2f}", flush=True)
        shown = table if show_all else table[differs]
        if len(shown):
            print(shown.to_string(float_format="{:.2g}".format), end="\n\n")
        all_agree = all_agree and not differs.any()
    return all_agree


def main():
    cases = all_cases()
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="cases:\n  " + "\n  ".join(cases),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("action", choices=["write", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("cases", nargs="*", default=["*"])
    parser.add_argument("--tolerance", type=float, default=1e-6)
    parser.add_argument("--all", action="store_true", help="also list the quantities that agree")
    arguments = parser.parse_args()

    chosen = {}
    for pattern in arguments.cases:
        names = fnmatch.filter(cases, pattern)
        if not names:
            parser.error(f"No case matches {pattern!r}. --help lists them.")
        chosen |= {name: cases[name] for name in names}

    print(f"pomodel from {Path(pomodel.__file__).parents[1]}")
    warnings.simplefilter("ignore")
    study_named("case5")  # Otherwise the first case would be charged for it.
    if arguments.action == "write":
        write(arguments.file, chosen)
    elif not compare(arguments.file, chosen, arguments.tolerance, arguments.all):
        sys.exit(1)


if __name__ == "__main__":
    main()
