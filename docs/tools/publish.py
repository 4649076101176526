"""Write what a benchmark measured into docs/results.md."""

import os
import platform
import re
import time
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs/results.md"
_BEGAN = time.monotonic()


def publish(name, table, command, page=PAGE):
    """Put a DataFrame of text between the two comments that have this name.

    `command` is what follows `python -m docs.benchmarks.`
    """
    table = table.reset_index().fillna("").astype(str)
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    minutes = max(round((time.monotonic() - _BEGAN) / 60), 1)
    lines = [f"| {' | '.join(row)} |" for row in rows]
    lines += ["", f"*`{command}`: {minutes} min on {os.cpu_count()} cores of {_processor()}.*"]
    block = "\n".join(lines)
    print(block)
    opening = f"<!-- {name} -->\n"
    closing = f"\n<!-- end of {name} -->"
    before, rest = page.read_text(encoding="utf-8").split(opening)
    after = rest.split(closing)[1]
    page.write_text(f"{before}{opening}\n{block}\n{closing}{after}", encoding="utf-8")


def publish_result(command, result, page=PAGE):
    """Put one text into the row of a table that ends with this command, in the cell before it."""
    print(result)
    cell = re.compile(rf"[^|\n]*(?=\| `{re.escape(command)}` \|$)", re.MULTILINE)
    text = page.read_text(encoding="utf-8")
    start, end = cell.search(text).span()
    page.write_text(f"{text[:start]} {result} {text[end:]}", encoding="utf-8")


def _processor():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return named[1].replace("(R)", "") if named else platform.processor()
