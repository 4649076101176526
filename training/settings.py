"""The choices that a user makes for a run."""

from dataclasses import dataclass

from pomodel import checks
from pomodel.errors import unknown
from pomodel.model import RECOURSES

CHOICES = {
    "objective": ("cost", "chance"),
    "preset": ("default", "paper"),
    "recourse": RECOURSES,
    "map": ("linear", "mlp"),
    "set": ("box", "budget", "transformed"),
    "sampler": ("auto", "pooled", "nearest", "analog", "rescaled", "separate"),
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`objective` is "cost", or "chance" to keep the exceedance rate under `risk`.

    The `preset` "paper" uses the settings behind the paper's figures. Where a setting is None, the
    method chooses. `map`, `set`, `sampler` and `confidence` are for the method `prescribed`.

    The `recourse` is what is trained on and scored: "affine" or "redispatch". By default it is
    that of the OPF, or of the study.
    """

    objective: str = "cost"
    risk: float = 0.01
    preset: str = "default"
    seed: int = 0
    epochs: int | None = None
    batch_size: int | None = None
    confidence: float = 0.9
    map: str | None = None
    set: str | None = None
    sampler: str | None = None
    recourse: str | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            optional = [] if name in ("objective", "preset") else [None]
            if getattr(self, name) not in (*choices, *optional):
                raise unknown(name, getattr(self, name), choices)
        checks.number(self.risk, "risk", 1e-6, 0.5)
        checks.number(self.confidence, "confidence", 0.5, 0.999999)
        vars(self)["seed"] = checks.whole_number(self.seed, "seed")
        for name, least, most in (("epochs", 0, 10**7), ("batch_size", 1, 10**6)):
            if getattr(self, name) is not None:
                vars(self)[name] = checks.whole_number(getattr(self, name), name, least, most)
