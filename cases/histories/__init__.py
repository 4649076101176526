"""Histories and contexts from CSV files, Excel workbooks and DataFrames."""

from cases.histories.reader import read_contexts, read_history

__all__ = ["read_contexts", "read_history"]
