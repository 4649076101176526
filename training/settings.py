"""The choices that a user makes for a run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pomodel import checks
from pomodel.errors import unknown
from pomodel.model import RECOURSES

CHOICES = {
    "objective": ("cost", "chance"),
    "preset": ("default", "paper"),
    "recourse": RECOURSES,
    "map": ("linear", "mlp"),
    "set": ("box", "budget", "transformed", "ellipsoid"),
    "sampler": ("auto", "pooled", "nearest", "analog", "rescaled", "separate", "ensemble"),
}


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

    objective: str = "cost"
    risk: float = 0.01
    preset: str = "default"
    seed: int = 0
    epochs: int | None = None
    batch_size: int | None = None
    confidence: float = 0.9
    map: str | Callable[..., Any] | None = None
    set: str | None = None
    sampler: str | Callable[..., Any] | None = None
    recourse: str | None = None
    lead_hours: float | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            optional = [] if name in ("objective", "preset") else [None]
            if name not in own_parts(self) and getattr(self, name) not in (*choices, *optional):
                raise unknown(name, getattr(self, name), choices)
        checks.number(self.risk, "risk", 1e-6, 0.5)
        checks.number(self.confidence, "confidence", 0.5, 0.999999)
        if self.lead_hours is not None:
            vars(self)["lead_hours"] = checks.number(self.lead_hours, "lead_hours", 0, 10_000)
        vars(self)["seed"] = checks.whole_number(self.seed, "seed")
        for name, least, most in (("epochs", 0, 10**7), ("batch_size", 1, 10**6)):
            if getattr(self, name) is not None:
                vars(self)[name] = checks.whole_number(getattr(self, name), name, least, most)


def own_parts(settings: Settings) -> dict[str, str]:
    """The name of each function that a user has given in place of a choice."""
    parts = {"map": settings.map, "sampler": settings.sampler}
    return {key: name_of(part) for key, part in parts.items() if callable(part)}


def name_of(part: Any) -> str:
    return part if isinstance(part, str) else getattr(part, "__name__", type(part).__name__)
