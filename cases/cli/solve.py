"""`pomodel solve` and `pomodel explain`: one period or one horizon."""

from argparse import Namespace

from cases.cli.arguments import read_grid_options, read_solver
from cases.cli.solving import explained_text, solution_text
from cases.runs.progress import Phase


def solve(args: Namespace) -> None:
    with Phase("Solving"):
        text = solution_text(args, read_solver(args), read_grid_options(args))
    print(text)


def explain(args: Namespace) -> None:
    with Phase("Solving and differentiating"):
        text = explained_text(args, read_solver(args), read_grid_options(args))
    print(text)
