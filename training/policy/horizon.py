"""The horizon that a policy is used with, as the record in its `details` gives it."""

from pomodel import InputError, System
from training.data.default_horizon import with_daily_horizon, with_horizon
from training.data.history import History, provenance_of, with_provenance
from training.data.steps import HOUR
from training.policy.trained_on import Details, check_grid, record_of

_ONLY_IN_A_HORIZON = ("ramps", "storage")


def trained_period_seconds(details: Details) -> float | None:
    """Return the length of the periods that a policy was trained on; None if that is not known."""
    return record_of(details).get("period_seconds")


def with_trained_horizon(system: System, details: Details) -> System:
    """Return the system, with a horizon if it leaves that open and the policy was trained with one.

    That is a day where the grid needs a horizon, and otherwise the policy's own.
    """
    if not _brings_its_horizon(details, system):
        return system
    system = with_daily_horizon(system, trained_period_seconds(details) or HOUR)
    if system.horizon is not None:
        return system
    return with_horizon(system, _trained_horizon(details))


def check_horizon_and_grid(details: Details, system: System) -> None:
    """Refuse a system that would plan or secure less than the policy's did."""
    if not _brings_its_horizon(details, system):
        check_has_horizon(details, system)
        check_grid(details, system)
        return
    # Ramps and storage count only once the system has its horizon, and are checked then.
    record = record_of(details)
    others = {key: record[key] for key in record if key not in _ONLY_IN_A_HORIZON}
    check_grid({**details, "trained_on": others}, system)


def check_has_horizon(details: Details, system: System) -> None:
    """Refuse to plan single periods with a policy that was made for a horizon."""
    horizon = _trained_horizon(details)
    if horizon > 1 and system.horizon_length == 1:
        raise InputError(
            f"The policy was made for a horizon, but this system plans each period alone. Give "
            f"horizon = {horizon} or --horizon {horizon}, or train a policy with horizon = 1."
        )


def with_period_length(history: History, details: Details, system: System) -> History:
    """Return periods that are as long as those of the training, where their times do not tell."""
    seconds = trained_period_seconds(details)
    if seconds is not None:
        return with_provenance(history, provenance_of(history)._replace(period_seconds=seconds))
    had_times = "periods" in record_of(details)
    if had_times and history.time is None and system.horizon_length > 1:
        raise InputError(
            "A horizon needs the length of a period, which neither these periods nor the policy "
            "give. Add a column 'time'."
        )
    return history


def _trained_horizon(details: Details) -> int:
    return int(record_of(details).get("horizon", 1))


def _brings_its_horizon(details: Details, system: System) -> bool:
    return system.horizon is None and _trained_horizon(details) > 1
