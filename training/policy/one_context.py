"""What a policy needs to know of a single context, beyond its demand and its forecasts."""

from collections.abc import Collection
from typing import TYPE_CHECKING

from pomodel.errors import InputError, listing
from training.data.derived import sources_of
from training.data.ensembles import ensemble_columns
from training.data.features import CALENDAR
from training.data.grid_state import PEAKS
from training.data.history import summary_names

if TYPE_CHECKING:
    from training.policy.policy import Policy


def usual_values(policy: "Policy", given: Collection[str] = ()) -> dict[str, float]:
    """The training mean of each feature that needs more than a demand, forecasts and `given`."""
    needed = [*policy.covariates, *PEAKS, *(() if "time" in given else CALENDAR)]
    for resource in policy.resources:
        if not ensemble_columns(resource, given):
            needed += summary_names([resource.name])
    for angle in sources_of(policy.features.names, ["sin", "cos"]):
        if angle not in given:
            needed += [f"sin({angle})", f"cos({angle})"]
    means = dict(zip(policy.features.names, policy.features.mean, strict=True))
    return {name: means[name] for name in needed if name in means and name not in given}


def check_all_given(policy: "Policy", given: Collection[str]) -> None:
    """Refuse a single context that lacks something which the policy uses."""
    absent = usual_values(policy, given)
    if not absent.keys().isdisjoint(PEAKS):
        raise InputError(
            "The policy's sets depend on the whole horizon, which one context does not show. Use "
            "policy.sets(table, system), or take the context from a study's history."
        )
    names = dict.fromkeys("time" if name in CALENDAR else name for name in absent)
    for resource in policy.resources:
        if not names.keys().isdisjoint(summary_names([resource.name])):
            raise InputError(_lacks(f"the quantiles or members of {resource.name}"))
    if names:
        raise InputError(_lacks(listing(names)))


def _lacks(what: str) -> str:
    return (
        f"The policy uses {what}, which is not given. Give it in `others`, or in a point file "
        'under "time" or "covariates".'
    )
