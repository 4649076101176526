"""Studies: load one, run it, and read its results."""

from cases.histories import read_contexts, read_history
from cases.loading import load_study
from cases.results import Results
from cases.runner import run_study
from cases.study import Split, Study, history_study
from cases.synthetic import Synthetic, synthetic_study

__all__ = [
    "Results",
    "Split",
    "Study",
    "Synthetic",
    "history_study",
    "load_study",
    "read_contexts",
    "read_history",
    "run_study",
    "synthetic_study",
]
