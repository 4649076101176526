"""A study: a system, the history to learn from, and the history to be judged on."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd

from cases.histories.source import Source
from pomodel import InputError, System, checks
from pomodel.opf import REGULARIZATION
from pomodel.validation import Number, Whole, between, convert_fields
from sensitivity.core import Array, Index
from training import METHODS, History, NormalErrors, Rule
from training.data.blocks import GAP_HOURS, blocks, split
from training.data.checks.validation import site_of, validate_contexts, validate_history
from training.data.default_horizon import with_default_horizon
from training.data.history import in_order, with_table, with_timeline

TEST_SAMPLES = 4000
"""Errors per synthetic test context. With fewer, the stochastic program overfits them."""

_MAX_TEST_NUMBERS = 10**7
"""A large study has fewer errors per context, so that all of them together fit in memory."""

MIN_ROWS = 96

STOCHASTIC = "stochastic"
"""The one method of a run that has no policy, and so is not among the `METHODS` of `fit`."""

METHOD_NAME = re.compile(r"\w[\w.+-]*")
"""A method's name is also that of its files."""


class _Uncut(NamedTuple):
    """The history that `train` and `test` were cut from, with the rows in the gaps between them."""

    history: History
    gap_hours: float
    train: History
    test: History


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Study:
    """A system, the history to learn from, and the history to be judged on.

    Get one from `load_study`, `history_study` or `synthetic_study`.

    Attributes:
        name: The name that results and reports show.
        system: The network with its resources and prices.
        train: The periods that methods are fitted on.
        test: The periods that they are scored on.
        truth: The true distribution of the errors if they are synthetic, and otherwise None.
        regularization: The weight π of the study's OPF, in $/MW²h.
        seed: The seed of the synthetic test errors, and of a run that is given no `Settings`.
        training: Defaults for the `Settings` that a run leaves at None.
        inputs: The name and SHA-256 of each file that was read.
        notes: The warnings about the data.
        sources: How the history's files were read, for `read_contexts` to read others like them.
        rules: The user's reserve rules, each of which is a method of a run by its name.
    """

    name: str
    system: System
    train: History
    test: History
    truth: NormalErrors | None = None
    regularization: float = REGULARIZATION
    seed: int = 0
    training: Mapping[str, Any] = field(default_factory=dict)
    inputs: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    sources: tuple[Source, ...] = ()
    rules: Sequence[Rule] = ()
    _uncut: _Uncut | None = field(default=None, repr=False)

    def __repr__(self) -> str:
        return f"Study({self.name!r}: {self.system.network}, train={self.train}, test={self.test})"

    def test_errors(self) -> Array:
        """The errors that methods are scored on, in MW, as contexts × samples × resources.

        Each test context has up to 4,000 drawn from the `truth`, or else the one that happened.
        """
        if self.truth is None:
            return self.test.errors_mw[:, None, :]
        affordable = max(_MAX_TEST_NUMBERS // self.test.forecast_mw.size, 50)
        sampler = replace(self.truth, samples=min(TEST_SAMPLES, affordable))
        rng = np.random.default_rng([self.seed, 1, 1])
        return np.array([sampler(self.test, row, rng) for row in range(len(self.test))])

    def test_blocks(self) -> Index | None:
        """The number of each test context's block of time, for `training.compare`.

        A block counts as one observation. Synthetic contexts are independent, and give None.
        """
        return None if self.truth is not None else blocks(self.test, fewest=8)


@dataclass(frozen=True, kw_only=True)
class Split:
    """How a history is split. Errors close in time are alike, so whole blocks of time test.

    A block is a week if the history spans 16 of them, and otherwise a day or a run of rows.

    Attributes:
        test_every: One of this many blocks tests, from 2 to 8.
        gap_hours: Rows this close to a test block are used for neither part. 0 keeps them.
    """

    test_every: Annotated[Whole, between(2, 8)] = 4
    gap_hours: Annotated[Number, between(0, 72)] = GAP_HOURS

    def __post_init__(self) -> None:
        convert_fields(self)


def history_study(
    system: System,
    history: History | pd.DataFrame,
    parts: Split | None = None,
    *,
    name: str = "study",
) -> Study:
    """A study on real periods, which are split in blocks of time.

    Args:
        system: The network with its resources and prices.
        history: At least 96 periods with their actuals. A few thousand give useful results.
        parts: How to split them; by default, every fourth block tests.
        name: The name that results and reports show.

    Examples:
        ```python
        study = history_study(system, read_history("history.csv", system), Split(test_every=5))
        print(len(study.train), len(study.test))
        ```
    """
    checks.instance(system, System, "system", "history_study(System(network, resources), history)")
    system = with_default_horizon(system, history)
    history = validate_history(history, site_of(system))
    if len(history) < MIN_ROWS:
        raise InputError(
            f"The history has {len(history)} usable rows, but at least {MIN_ROWS} are needed "
            "to train, validate and test. A few thousand give useful results."
        )
    parts = parts or Split()
    train, test = split(history, parts.test_every, gap_hours=parts.gap_hours)
    uncut = _Uncut(history, parts.gap_hours, train, test)
    return Study(name=name, system=system, train=train, test=test, _uncut=uncut)


def whole_history(study: Study) -> tuple[History, float]:
    """All periods of a study, and the hours to leave unused around a test block."""
    uncut = study._uncut
    if uncut is not None and uncut.train is study.train and uncut.test is study.test:
        return uncut.history, uncut.gap_hours
    table = pd.concat([study.train.table, study.test.table])
    history = in_order(with_timeline(with_table(study.train, table), None))
    if uncut is not None:
        return history, uncut.gap_hours
    gap_hours = GAP_HOURS if study.truth is None else 0
    return history, gap_hours


def check_rule_names(rules: Sequence[Rule]) -> None:
    """Refuse names that are taken. A rule may be named "gaussian", and replaces that method."""
    taken = {*METHODS, STOCHASTIC} - {"gaussian"}
    for rule in rules:
        checks.instance(rule, Rule, "Each rule", 'Rule("today", up={"demand": 0.03})')
        if rule.name.casefold() in taken or not METHOD_NAME.fullmatch(rule.name):
            raise InputError(
                f"{rule.name!r} cannot name a rule. Choose a name that suits a file, and that no "
                "other method has."
            )
        taken.add(rule.name.casefold())


def validate_study(study: Study) -> Study:
    """Validate a study's periods again, since `dataclasses.replace` may have given it others."""
    system = with_default_horizon(study.system, study.train)
    train = validate_history(study.train, site_of(system))
    test = validate_contexts(study.test, site_of(system), actuals=True)
    if system is study.system and train is study.train and test is study.test:
        return study
    return replace(study, system=system, train=train, test=test)
