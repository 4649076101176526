"""Time the same commands in two source trees, which take turns.

    python -m docs.benchmarks.releases OLD_TREE NEW_TREE [COMMAND ...] [--turns N]

A command is one of the names case5, rts and large, or the arguments of `pomodel` in quotes. By
default all three run. Each starts in an empty folder, so give files by their absolute paths.
"""

import argparse
import shlex
import tempfile
from pathlib import Path

import pandas as pd

from docs.benchmarks.harness import run_command

LARGE_STUDY = Path(__file__).with_name("case10000.toml")
COMMANDS = {
    "case5": ["run", "case5"],
    "rts": ["run", "rts", "--recourse", "redispatch", "--method", "prescribed"],
    "large": ["run", LARGE_STUDY, "--method", "prescribed"],
}


def compare(arguments, trees, turns):
    """The median usage of the "old" and the "new" tree, and their ratios."""
    usages = {name: [] for name in trees}
    order = list(trees)
    for _ in range(turns):
        for name in order:
            with tempfile.TemporaryDirectory() as folder:
                usage = run_command(arguments, folder, trees[name])
            usages[name].append(usage)
            print(f"  {name}: {usage}", flush=True)
        order.reverse()  # Then a machine that drifts favours neither tree.
    table = pd.DataFrame({name: pd.DataFrame(rows).median() for name, rows in usages.items()})
    table["old / new"] = table.old / table.new
    return table


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("old", type=Path)
    parser.add_argument("new", type=Path)
    parser.add_argument("commands", nargs="*", default=list(COMMANDS))
    parser.add_argument("--turns", type=int, default=2)
    options = parser.parse_args()
    trees = {"old": options.old, "new": options.new}
    for tree in trees.values():
        if not (tree / "cases/__main__.py").exists():  # The installed pomodel would run instead.
            parser.error(f"{tree} is no source tree of pomodel.")
    for command in options.commands:
        arguments = COMMANDS.get(command) or shlex.split(command)
        print("pomodel", *arguments, flush=True)
        print(compare(arguments, trees, options.turns).round(2), end="\n\n")


if __name__ == "__main__":
    main()
