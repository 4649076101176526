"""Find a study by its name or path."""

from collections.abc import Callable
from pathlib import Path

from cases.case5 import five_bus_system
from cases.rts import rts_study
from cases.study import Study
from cases.synthetic import Synthetic, synthetic_study
from pomodel import checks
from pomodel.errors import unknown
from pomodel.files import PathLike

BUNDLED: dict[str, Callable[[int], Study]] = {
    "case5": lambda seed: synthetic_study("case5", five_bus_system("5"), Synthetic(), seed),
    "case5-b": lambda seed: synthetic_study("case5-b", five_bus_system("2"), Synthetic(), seed),
    "rts": lambda seed: rts_study(None, seed),
}


def load_study(source: PathLike, seed: int = 0) -> Study:
    """A bundled study by name, or the RTS study on a folder. `seed` draws any synthetic data."""
    seed = checks.whole_number(seed, "seed")
    if source in BUNDLED:
        return BUNDLED[str(source)](seed)
    if Path(source).is_dir():
        return rts_study(source, seed)
    raise unknown("study", source, BUNDLED)
