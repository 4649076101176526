"""What information is worth: python -m docs.benchmarks.leads STUDY [options].

STUDY is `rts` or a study file. Each lead is one run with redispatch.
"""

import argparse
import warnings
from dataclasses import replace

from cases import history_study, load_study, read_history, run_study
from docs.benchmarks.harness import timed
from training import Settings

COLUMNS = ["operating_cost", "over_best_low", "over_best_high", "reserve_up_mw", "uncertainty_cost"]


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("study")
    parser.add_argument("--leads", nargs="+", default=["0", "1", "3", "6", "day"])
    parser.add_argument("--methods", nargs="+", default=["quantile", "deployment", "prescribed"])
    parser.add_argument("--folds", type=int)
    parser.add_argument("--directions", metavar="HISTORY", help="read its <name>_direction too")
    args = parser.parse_args()
    study = load_study(args.study)
    if args.directions:
        names = [f"{name}_direction" for name in study.system.resource_names]
        history = read_history(args.directions, study.system, names)
        study = replace(history_study(study.system, history), training=study.training)
    for lead in args.leads:
        lead_hours = None if lead == "day" else float(lead)
        settings = Settings(recourse="redispatch", lead_hours=lead_hours)
        results, seconds = timed(run_study, study, args.methods, settings, folds=args.folds)
        print(f"\nLead {lead}: {seconds:.0f} s")
        print(results.table.filter(COLUMNS).round().to_string())
        for trainings in (*results.folds, results.trainings):
            details = trainings[args.methods[-1]].policy.details
            note = details.get("selection", {}).get("note")
            print(details["sampler"], details.get("information"), note, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
