"""Histories and contexts from CSV files, Excel workbooks and DataFrames."""

from cases.histories.reader import read_contexts, read_history
from cases.histories.source import Source

__all__ = ["Source", "read_contexts", "read_history"]
