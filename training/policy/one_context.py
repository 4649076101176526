"""What a policy needs to know of a single context, beyond its demand and its forecasts."""

from collections.abc import Collection, Sequence

from pomodel import Resource
from pomodel.errors import InputError, listing
from training.data.derived import sources_of
from training.data.ensembles import ensemble_columns
from training.data.features import CALENDAR, Features
from training.data.grid_state import PEAKS
from training.data.history import summary_names


def missing_features(
    features: Features,
    resources: Sequence[Resource],
    covariates: Sequence[str],
    given: Collection[str],
) -> dict[str, float]:
    """Return the training mean of each feature that a context with these columns lacks."""
    needed = [*covariates, *PEAKS]
    if "time" not in given:
        needed += CALENDAR
    for resource in resources:
        if not ensemble_columns(resource, given):
            needed += summary_names([resource.name])
    for angle in sources_of(features.names, ["sin", "cos"]):
        if angle not in given:
            needed += [f"sin({angle})", f"cos({angle})"]
    means = dict(zip(features.names, features.mean, strict=True))
    return {name: means[name] for name in needed if name in means and name not in given}


def check_none_missing(missing: Collection[str], resources: Sequence[Resource]) -> None:
    """Refuse a single context that has `missing_features`, and say what it must give."""
    if not set(missing).isdisjoint(PEAKS):
        raise InputError(
            "The policy's sets depend on the whole horizon, which one context does not show. Use "
            "policy.sets(table, system), or take the context from a study's history."
        )
    for resource in resources:
        if not set(missing).isdisjoint(summary_names([resource.name])):
            raise _not_given(f"the quantiles or members of {resource.name}")
    if missing:
        names = dict.fromkeys("time" if name in CALENDAR else name for name in missing)
        raise _not_given(listing(names))


def _not_given(what: str) -> InputError:
    return InputError(
        f"The policy uses {what}, which is not given. Give it in `others`, or in a point file "
        'under "time" or "covariates".'
    )
