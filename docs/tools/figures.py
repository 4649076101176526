"""Draw the figures of the docs: python -m docs.tools.figures [PAGE...].

A page's figure is the `figure` that its code has made just before the page shows an image.
"""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

from docs.tools.pages import pieces, printed

ROOT = Path(__file__).parents[2]
IMAGE = re.compile(r"!\[.*?\]\((.*?)\)")


def draw(page):
    names, text = {}, page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for language, body in pieces(text):
            if language in ("python", "sh"):
                printed(language, body, names)
            elif "figure" in names and (image := IMAGE.search(body)):
                options = {"dpi": 90, "bbox_inches": "tight", "metadata": {"Software": None}}
                names.pop("figure").savefig(page.parent / image[1], **options)


if __name__ == "__main__":
    given = [Path(page).absolute() for page in sys.argv[1:]]
    for page in given or [ROOT / "README.md", *sorted(ROOT.glob("docs/walkthroughs/*.md"))]:
        if IMAGE.search(page.read_text(encoding="utf-8")):
            draw(page)
