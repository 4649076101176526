"""A user's own reserve rule, as a method to compare with."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from pomodel import InputError, System, checks
from pomodel.errors import unknown
from training.data.demand import ACTUAL_DEMAND
from training.data.features import uncentred_features
from training.data.history import History, demand_shares
from training.loop.trainer import Training
from training.methods.task import Method, Task
from training.policy.maps import LinearMap
from training.policy.shapes import StatedRequirement

CONSTANT = "constant"


@dataclass(frozen=True)
class Rule:
    """A system-wide reserve requirement that is a weighted sum of a period's columns, in MW.

    Give it to `fit` or `run_study` as a method. Nothing is learned, and lines are limited only at
    the forecast, as for any `Requirement`.

    Attributes:
        name: The name of its row in the results.
        up: The weight of each column in the up reserve. The key "constant" gives MW.
        down: The same for the down reserve.

    Examples:
        ```python
        rule = Rule("today", up={"constant": 20, "W1_forecast": 0.2}, down={"demand": 0.02})
        print(fit(rule, system, history).policy.prescribe(tomorrow).reserve_up_mw)
        ```
    """

    name: str
    up: Mapping[str, float] = field(default_factory=dict)
    down: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"A rule needs a name in text, not {self.name!r}.")
        up = _checked_weights(self.up, "up", self.name)
        down = _checked_weights(self.down, "down", self.name)
        if not (up or down):
            raise InputError(f"Rule {self.name} has neither up nor down.")
        checks.set_frozen(self, up=up, down=down)


@dataclass(frozen=True)
class RuleMethod(Method):
    """The method that turns a user's rule into a policy."""

    rule: Rule

    def fit(self, task: Task) -> Training:
        rule = self.rule
        check_columns(rule, task.history, task.opf.system)
        columns = columns_of(rule)
        features = uncentred_features(columns, task.history, demand_shares(task.opf.system), 1.0)
        weights = [[rule.up.get(k, 0.0), rule.down.get(k, 0.0)] for k in [CONSTANT, *columns]]
        shape = StatedRequirement(1.0, task.scales.sign)
        return Training(task.policy(features, LinearMap(np.array(weights)), shape))


def columns_of(rule: Rule) -> list[str]:
    """Return the names of the columns that a rule uses."""
    return [name for name in {**rule.up, **rule.down} if name != CONSTANT]


def check_columns(rule: Rule, history: History, system: System) -> None:
    """Refuse a rule that uses an actual, or a column that the history lacks."""
    actuals = [ACTUAL_DEMAND, *(f"{name}_actual" for name in history.resources)]
    known = ["demand", *(f"demand_{bus}" for bus in system.network.buses.index), *history.table]
    for name in columns_of(rule):
        if name in actuals:
            raise InputError(f"Rule {rule.name} uses {name}, which is not known ahead of time.")
        if name not in known or name == "time":
            raise unknown("column", name, [CONSTANT, *history.table], f"Rule {rule.name}")


def _checked_weights(weights: object, direction: str, rule: str) -> dict[str, float]:
    if not isinstance(weights, Mapping) or not all(isinstance(name, str) for name in weights):
        raise InputError(
            f"{direction} of rule {rule} must be a table of weights such as "
            f"{{ constant = 50, demand = 0.03 }}, not {weights!r}."
        )
    return {name: checks.number(weights[name], f"{name} of rule {rule}") for name in weights}
