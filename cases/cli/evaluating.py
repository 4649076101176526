"""`pomodel evaluate`: score saved policies on a study's test periods."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from cases.studies.study import Study
from pomodel import InputError
from pomodel.errors import listing, warn
from training import Policy, load_policy
from training.policy.trained_on import seen_in_training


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
    """The study with the policies' recourse and π, and with a note on any that it cannot test."""
    for key in ("recourse", "regularization"):
        if len({getattr(policy, key) for policy in policies.values()}) > 1:
            each = (f"{name} has {getattr(policy, key)}" for name, policy in policies.items())
            raise InputError(
                f"The policies differ in their {key}: {listing(each)}. Score them apart."
            )
    for name, policy in policies.items():
        policy.check_fits(study.system)
        if seen := seen_in_training(policy.details, study.test):
            warn(
                f"{name} was trained on the times of {seen:,} of the {len(study.test):,} test "
                "periods, so its cost here may be too low."
            )
    training = {**study.training, "recourse": policy.recourse}
    return replace(study, regularization=policy.regularization, training=training)
