"""What a user may bring to a run: methods of their own, and an OPF of their own."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from cases.runs.digests import data_digest
from cases.studies.study import METHOD_NAME, STOCHASTIC, Study, check_rule_names
from pomodel import Box, InputError, RobustOPF
from pomodel.errors import unknown
from pomodel.opf import sealed
from pomodel.stochastic.opf import check_alone
from sensitivity import Solver
from training import METHODS, History, Policy, Recipe, Rule, Settings, Training
from training.methods.descent import follow_recipe
from training.methods.on_dc import DC_METHODS
from training.methods.recourse import RECOURSE
from training.methods.registry import BUILT_IN, PAPER_METHODS, build_own_opf
from training.methods.task import Method, Task
from training.policy.policy import is_planned_on_dc
from training.scoring.outcomes import checked_recourse

OwnMethod = Callable[[RobustOPF, History, Settings], Policy | tuple[Policy, Recipe]]
Methods = str | Rule | OwnMethod | Mapping[str, OwnMethod] | Sequence[Any]
OwnOPF = RobustOPF | Callable[[type], RobustOPF]


@dataclass(frozen=True)
class Saved:
    """A policy that is only to be scored, as a method."""

    policy: Policy

    def __call__(self, opf: RobustOPF, history: History, settings: Settings) -> Policy:
        return self.policy


Chosen = dict[str, OwnMethod | Rule | None]
"""The methods of a run by name: a user's function or rule, or None for one of ours."""

WITH_A_HORIZON = ("reserve-rule", "deployment", "quantile", "prescribed")
"""Each method takes far longer then, so only the strongest run by default."""


def named_methods(
    given: Methods | None, study: Study, settings: Settings, has_own_opf: bool = False
) -> Chosen:
    """Check the methods that a run is given, or choose the default ones, and name each."""
    check_rule_names(study.rules)
    rules = {rule.name: rule for rule in study.rules}
    methods: Chosen = {}
    for name, own in _entries(given or _default_methods(study, settings, has_own_opf)):
        own = own or rules.get(name)
        if own is None:
            _check_built_in(name, study, has_own_opf)
        elif isinstance(own, Rule):
            check_rule_names([own])
        else:
            _check_own_name(name, own)
        if methods.setdefault(name, own) is not own:
            raise InputError(f"Two different methods are named {name!r}.")
    return methods


def _check_built_in(name: str, study: Study, has_own_opf: bool) -> None:
    if name == STOCHASTIC:
        check_alone(study.system)
    elif name in BUILT_IN:
        has_dc_twin = study.system.ac and not has_own_opf
        BUILT_IN[name].check(has_truth=study.truth is not None, has_dc_twin=has_dc_twin)
    else:
        raise unknown("method", name, [*METHODS, STOCHASTIC, *(rule.name for rule in study.rules)])


def _check_own_name(name: str, function: OwnMethod) -> None:
    is_taken = name in METHODS and not isinstance(function, Saved)
    if is_taken or not METHOD_NAME.fullmatch(name):
        raise InputError(
            f"{name!r} cannot name a method of your own. Choose a new name that suits a file, "
            "as in methods={'mine': function}."
        )


def _default_methods(study: Study, settings: Settings, has_own_opf: bool) -> list[str]:
    if settings.preset == "paper":
        names = [*PAPER_METHODS]
    elif study.system.ac:
        names = ["quantile", "prescribed"] if has_own_opf else [*DC_METHODS, "prescribed"]
    elif study.system.horizon_length > 1:
        names = [*WITH_A_HORIZON]
    else:
        names = [name for name in METHODS if name != "gaussian"]  # It is slow, and rarely wins.
    unsuited = ["p-cond"] if study.truth is None else []
    if not RECOURSE[settings.recourse or "affine"].is_free:
        unsuited += ["reserve-rule", "deployment"]  # They count on a redispatch.
    if has_own_opf:
        unsuited.append("deployment")  # The user's additions may count on shares.
    return [name for name in names if name not in unsuited] + [rule.name for rule in study.rules]


def _entries(given: Any) -> Iterator[tuple[str, OwnMethod | Rule | None]]:
    """Yield the name of each method in any of the forms of `Methods`, and its function or rule."""
    if isinstance(given, str):
        yield given, None
    elif isinstance(given, Rule):
        yield given.name, given
    elif callable(given):
        yield getattr(given, "__name__", repr(given)), given
    elif isinstance(given, Mapping) and any(map(callable, given.values())):
        for name, function in given.items():
            if not callable(function):
                raise InputError(f"The method {name!r} must be a function, not {function!r}.")
            yield str(name), function
    elif hasattr(given, "__iter__"):
        for each in given:
            yield from _entries(each)
    else:
        raise InputError(f"A method is a name or a function, not a {type(given).__name__}.")


class Own(Method):
    """A user's function as a `Method` of one task. It is called once, and only if need be."""

    def __init__(self, function: OwnMethod) -> None:
        self._function = function
        self._start: tuple[Policy, Recipe | None] | None = None

    def fit(self, task: Task) -> Training:
        policy, recipe = self._policy_and_recipe(task)
        if recipe is None:
            return Training(policy)
        return follow_recipe(task, policy, recipe)

    def kinds(self, task: Task) -> list[type]:
        """Return the classes that a checkpoint of this method may name."""
        policy, recipe = self._policy_and_recipe(task)
        kinds: list[type] = [type(policy.map), type(policy.shape)]
        if recipe is not None:
            kinds.append(type(recipe.loss))
        return kinds

    def _policy_and_recipe(self, task: Task) -> tuple[Policy, Recipe | None]:
        if self._start is None:
            result = self._function(task.opf, task.history, task.settings)
            match result:
                case Policy():
                    self._start = (replace(result, method=task.method), None)
                case (Policy() as policy, Recipe() | None as recipe):
                    self._start = (replace(policy, method=task.method), recipe)
                case _:
                    raise InputError(
                        f"The method {task.method} must return a Policy, or a Policy and a Recipe "
                        f"to train it with, but returned a {type(result).__name__}."
                    )
        return self._start


class OPFs:
    """The OPF of a run for each kind of set. `first` serves where the kind does not matter."""

    def __init__(
        self, study: Study, solver: Solver, own: OwnOPF | None, recourse: str | None
    ) -> None:
        self.is_own = own is not None
        self._study = study
        self._solver = solver
        self._own = own
        self._recourse = recourse
        self._built: dict[tuple[type, bool], RobustOPF] = {}
        self._is_sealed = False
        self._lock = threading.Lock()
        self.first = self(own.set_type if isinstance(own, RobustOPF) else Box)
        # A user's first OPF decides the recourse of all their others.
        self._recourse = checked_recourse(study.system, self.first.recourse)

    def __call__(self, set_type: type, plan_on_dc: bool = False) -> RobustOPF:
        with self._lock:
            if (set_type, plan_on_dc) not in self._built:
                self._built[set_type, plan_on_dc] = self._build(set_type, plan_on_dc)
        opf = self._built[set_type, plan_on_dc]
        return sealed(opf) if self._is_sealed else opf

    def of(self, policy: Policy) -> RobustOPF:
        """Return the OPF that dispatches this policy."""
        return self(policy.shape.set_type, is_planned_on_dc(policy))

    def seal(self) -> None:
        """Promise that no code of a user's gets hold of these OPFs."""
        self._is_sealed = True
        sealed(self.first)

    def _build(self, set_type: type, plan_on_dc: bool) -> RobustOPF:
        study = self._study
        if self._own is None:
            return RobustOPF(
                study.system,
                set_type=set_type,
                regularization=study.regularization,
                solver=self._solver,
                recourse=checked_recourse(study.system, self._recourse),
                plan_on_dc=plan_on_dc,
            )
        opf = build_own_opf(self._own, set_type)
        if self._recourse not in (None, opf.recourse):
            raise InputError(
                f"This run has the recourse {self._recourse!r}, but your OPF has {opf.recourse!r}. "
                f"Build it with recourse={self._recourse!r}, or choose the other in Settings."
            )
        if data_digest(replace(study, system=opf.system)) != data_digest(study):
            raise InputError(
                "Your OPF has another network, other resources or other prices than the study. "
                "Build it from study.system."
            )
        if self._solver not in (Solver("auto"), Solver("highs"), opf.solver):
            raise InputError(
                f"Your OPF has the solver {opf.solver.name}. Choose {self._solver.name} where you "
                "build it, and not in run_study."
            )
        return opf
