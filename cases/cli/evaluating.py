"""`pomodel evaluate`: score saved policies on the periods of a study that none was trained on."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cases.studies.study import Study, whole_history
from pomodel import InputError
from pomodel.errors import listing, warn
from sensitivity.sparse import Mask
from training import History, Policy, load_policy
from training.policy.horizon import with_policys_horizon
from training.policy.policy import checked_history
from training.policy.seen import is_exactly, seen_rows
from training.policy.trained_on import check_changes, record_of


def named_policies(files: Sequence[str], out: str | None) -> dict[str, Policy]:
    """Each goes by its file's name. Where names are alike, the folders that differ come first."""
    paths = list(dict.fromkeys(Path(file).resolve() for file in files))
    if out is not None and any(Path(out).resolve() in path.parents for path in paths):
        raise InputError(f"{out} holds a policy that is to be scored. Choose another --out.")
    policies: dict[str, Policy] = {}
    for path in paths:
        twins = [other.parts for other in paths if other.stem == path.stem]
        folders = [part for part in path.parts[:-1] if not all(part in twin for twin in twins)]
        name = re.sub(r"^\W|[^\w.+-]", "_", "-".join([*folders, path.stem]))
        policies[f"{name}-{len(policies) + 1}" if name in policies else name] = load_policy(path)
    return policies


def for_policies(study: Study, policies: Mapping[str, Policy]) -> Study:
    """The study with the policies' recourse and π, and with the periods to score as its test."""
    for key in ("recourse", "regularization"):
        if len({getattr(policy, key) for policy in policies.values()}) > 1:
            each = (f"{name} has {getattr(policy, key)}" for name, policy in policies.items())
            raise InputError(
                f"The policies differ in their {key}: {listing(each)}. Score them apart."
            )
    system = study.system
    for policy in policies.values():
        system = with_policys_horizon(system, policy)
    test = _unseen(study, policies)
    for policy in policies.values():
        policy.check_fits(system)
        check_changes(policy.details, test)
        test = checked_history(policy, test, system, actuals=True)
    training = {**study.training, "recourse": policy.recourse}
    return replace(
        study, system=system, test=test, regularization=policy.regularization, training=training
    )


def _unseen(study: Study, policies: Mapping[str, Policy]) -> History:
    """The periods of the study that none of the policies was trained on."""
    history, _ = whole_history(study)
    seen = np.zeros(len(history), dtype=bool)
    for name, policy in policies.items():
        seen |= _seen(name, policy, study, history)
    if seen.all():
        raise InputError(
            f"Each of the study's {len(history):,} periods was used to train {listing(policies)}, "
            "so none is left to score. Give a study with other periods. The final policy of a run "
            "in folds has seen them all, and that run's own results already test every period."
        )
    return history.take(~seen)


def _seen(name: str, policy: Policy, study: Study, history: History) -> Mask:
    """The rows of the study's whole `history` that the policy was trained on.

    If those include the study's training part, so do the rows that its split leaves unused.
    """
    record = record_of(policy.details)
    if "periods" in record and history.time is None and study.truth is None:
        raise InputError(
            f"{name} was trained on periods with times, but the study's history has none, so it "
            "is unknown which of them it has seen. Give the history its column of times."
        )
    is_no_test = ~history.table.index.isin(study.test.table.index)
    if is_exactly(record, study.train):
        return is_no_test
    seen = seen_rows(record, policy.features.timezone, history)
    if not _records_all(policy):
        warn(
            f"{name} does not record all the periods that it was trained on, so this study's "
            "training part is taken for them. If they were others, train it again."
        )
        return seen | is_no_test
    is_training = history.table.index.isin(study.train.table.index)
    return seen | is_no_test if seen[is_training].all() else seen


def _records_all(policy: Policy) -> bool:
    """Whether the policy lists all the periods that it was trained on."""
    record = record_of(policy.details)
    return ("periods" in record or "rows" in record) and "unlisted" not in record
