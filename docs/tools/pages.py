"""Run the code of a page. `python -m docs.tools.pages PAGE...` rewrites the outputs that it shows.

A `text` block shows what the `python` or `sh` block just before it prints.
"""

import contextlib
import io
import re
import shlex
import sys
import tempfile
from pathlib import Path

FENCE = re.compile(r"^```(\w+)\n(.*?)^```\n", re.DOTALL | re.MULTILINE)


def pieces(markdown):
    """(language, body) for each block, with the prose between them under the language None."""
    parts = FENCE.split(markdown)
    yield None, parts[0]
    for language, body, prose in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        yield language, body
        yield None, prose


def printed(language, body, names):
    from cases.cli import main

    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()) as err,
    ):
        if language == "python":
            exec(body, names)
        for line in body.splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line, comments=True)
            if program == "pomodel" and main(arguments):
                raise RuntimeError(f"{line}: {err.getvalue()}")
    return "".join(line.rstrip() + "\n" for line in out.getvalue().splitlines())


def refreshed(markdown, at_prose=lambda prose, names: None):
    """The page with fresh outputs. Of shell commands, only `pomodel` is run, in an empty folder."""
    names = {"__name__": "__main__"}
    output = ""
    page = ""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for language, body in pieces(markdown):
            if language in ("python", "sh"):
                output = printed(language, body, names)
            if language is None:
                at_prose(body, names)
                page += body
            else:
                page += f"```{language}\n{output if language == 'text' else body}```\n"
    return page


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        path.write_text(refreshed(path.read_text(encoding="utf-8")), encoding="utf-8")
