"""Studies: load one, run it, and read its results."""

from cases.histories import Source, read_contexts, read_history
from cases.runs.results import Results
from cases.runs.runner import run_study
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
    "load_study",
    "read_contexts",
    "read_history",
    "run_study",
    "synthetic_study",
]
