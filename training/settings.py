"""The choices that a user makes for a run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from pomodel.formulation.compose import RECOURSES
from pomodel.validation import Number, Whole, between, convert_fields, one_of

CHOICES = {
    "objective": ("cost", "chance"),
    "preset": ("default", "paper"),
    "recourse": RECOURSES,
    "map": ("linear", "mlp"),
    "set": ("box", "budget", "transformed", "ellipsoid"),
    "sampler": ("auto", "pooled", "nearest", "analog", "rescaled", "separate", "ensemble"),
}

BatchSize = Annotated[Whole, between(1, 10**6)]
LeadHours = Annotated[Number, between(0, 10_000)]
Recourse = Annotated[str, one_of(CHOICES["recourse"])]
_NameOrFunction = str | Callable[..., Any]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The choices for `fit` and `run_study`.

    Where a setting is None, `run_study` takes it from the study, and otherwise the method chooses.

    Attributes:
        objective: "cost" for the least operating cost, or "chance" to keep the rate of exceedance
            under `risk`.
        risk: The share of the periods that may have an exceedance, for the objective "chance".
        preset: "default", or "paper" for the settings behind the paper's figures.
        seed: The seed of the random numbers in training.
        epochs: The number of steps. By default it is 100 for each kind of set that is trained.
            On AC, `prescribed` takes those on DC, and 40 more on AC.
        batch_size: The number of contexts in each step. By default it is 20. With a redispatch or
            on a very large grid it is 10, except under the preset "paper". If the system has a
            horizon, it counts horizons, and by default there are four to ten, or about 96 periods'
            worth. On AC it is 8.
        confidence: The probability with which `prescribed` is to meet its `risk`.
        map: The map of `prescribed`: "linear", which is the default, or "mlp". Or your own: a
            function of the numbers of features and of outputs that gives a `Map` or a torch module,
            as `torch.nn.Linear` does. `load_policy` then needs the same function.
        set: The set of `prescribed`: "box", "budget", "transformed" or "ellipsoid". By default
            validation chooses among the first three. Given one OPF, it takes that OPF's kind.
        sampler: The error model of `prescribed` and the tuned baselines: "pooled", "nearest",
            "analog", "rescaled", "separate" or "ensemble". With None or "auto", cross-validation
            chooses. Or your own: a function of a `History` and the names of the covariates and
            further features that it may use, which gives a `Sampler`.
        recourse: What happens in real time, in training and in scoring: "affine" or "redispatch".
            By default it is that of the OPF or the study, and otherwise "affine", or on AC
            "redispatch".
        lead_hours: How long before a period starts its plan is made. `prescribed` and the tuned
            baselines may use the actuals of the periods that have ended by then. By default they
            use none.

    Examples:
        ```python
        settings = Settings(objective="chance", risk=0.05, recourse="redispatch", epochs=50)
        ```
    """

    objective: Annotated[str, one_of(CHOICES["objective"])] = "cost"
    risk: Annotated[Number, between(1e-6, 0.5)] = 0.01
    preset: Annotated[str, one_of(CHOICES["preset"])] = "default"
    seed: Annotated[Whole, between(0, 2**63)] = 0
    epochs: Annotated[Whole, between(0, 10**7)] | None = None
    batch_size: BatchSize | None = None
    confidence: Annotated[Number, between(0.5, 0.999999)] = 0.9
    map: Annotated[_NameOrFunction, one_of(CHOICES["map"], or_function=True)] | None = None
    set: Annotated[str, one_of(CHOICES["set"])] | None = None
    sampler: Annotated[_NameOrFunction, one_of(CHOICES["sampler"], or_function=True)] | None = None
    recourse: Recourse | None = None
    lead_hours: LeadHours | None = None

    def __post_init__(self) -> None:
        convert_fields(self)


def own_parts(settings: Settings) -> dict[str, str]:
    """The name of each function that a user has given in place of a choice, by its setting."""
    parts = {"map": settings.map, "sampler": settings.sampler}
    return {key: name_of(part) for key, part in parts.items() if callable(part)}


def name_of(part: Any) -> str:
    """The name of a choice, or of the function or object that a user has given in its place."""
    if isinstance(part, str):
        return part
    return getattr(part, "__name__", type(part).__name__)
