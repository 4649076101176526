"""Studies: load one, run it, and read its results."""

from cases.catalogue import load_study
from cases.results import Results
from cases.runner import run_study
from cases.study import Study

__all__ = ["Results", "Study", "load_study", "run_study"]
