"""Studies: load one, run it, and read its results."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cases.histories import Source, read_contexts, read_history
    from cases.run import run_study
    from cases.runs.results import Results
    from cases.runs.stored import load_results
    from cases.studies.loading import load_study
    from cases.studies.study import Split, Study, history_study
    from cases.studies.synthetic import Synthetic, synthetic_study

__all__ = [
    "Results",
    "Source",
    "Split",
    "Study",
    "Synthetic",
    "history_study",
    "load_results",
    "load_study",
    "read_contexts",
    "read_history",
    "run_study",
    "synthetic_study",
]

_MODULES = (
    "histories",
    "studies.study",
    "studies.synthetic",
    "studies.loading",
    "runs.results",
    "runs.stored",
    "run",
)


def __getattr__(name: str) -> Any:
    """Load a name on first use, so that the command can catch Ctrl-C from its start."""
    if name in __all__:
        for module_name in _MODULES:
            module = import_module(f"cases.{module_name}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module 'cases' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
