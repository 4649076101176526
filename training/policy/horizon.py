"""The horizon that a policy is used with, and the length of periods that do not show it."""

from typing import TYPE_CHECKING

from pomodel import InputError, System
from training.data.default_horizon import with_daily_horizon, with_horizon
from training.data.history import History, provenance_of, with_provenance
from training.data.steps import HOUR
from training.policy.trained_on import record_of

if TYPE_CHECKING:
    from training.policy.policy import Policy


def period_seconds(policy: "Policy") -> float | None:
    """The length of the periods that it was trained on; None if that is not known."""
    return record_of(policy.details).get("period_seconds")


def trained_horizon(policy: "Policy") -> int:
    """The number of periods in a plan of its training."""
    return int(record_of(policy.details).get("horizon", 1))


def with_policys_horizon(system: System, policy: "Policy") -> System:
    """The system, with a horizon if it leaves that open and the policy was trained with one.

    That is a day where the grid needs a horizon, and otherwise the policy's own.
    """
    if system.horizon is not None or trained_horizon(policy) == 1:
        return system
    system = with_daily_horizon(system, period_seconds(policy) or HOUR)
    if system.horizon is not None:
        return system
    return with_horizon(system, trained_horizon(policy))


def check_has_horizon(policy: "Policy", system: System) -> None:
    """Refuse to plan single periods with a policy that was made for a horizon."""
    horizon = trained_horizon(policy)
    if horizon > 1 and system.horizon_length == 1:
        raise InputError(
            f"The policy was made for a horizon, but this system plans each period alone. Give "
            f"horizon = {horizon} or --horizon {horizon}, or train a policy with horizon = 1."
        )


def with_period_length(history: History, policy: "Policy", system: System) -> History:
    """Periods whose times do not show their length are as long as those of the training."""
    seconds = period_seconds(policy)
    if seconds is not None:
        return with_provenance(history, provenance_of(history)._replace(period_seconds=seconds))
    had_times = "periods" in record_of(policy.details)
    if had_times and history.time is None and system.horizon_length > 1:
        raise InputError(
            "A horizon needs the length of a period, which neither these periods nor the policy "
            "give. Add a column 'time'."
        )
    return history
