"""The command line: its arguments, its commands and what they print."""

from cases.cli.arguments import main

__all__ = ["main"]
