"""Draw the figures of the docs: python -m docs.tools.figures [PAGE...].

A page's figure is the `figure` that its code has made just before the page shows an image.
"""

import re
import sys
from pathlib import Path

from docs.tools.pages import refreshed

ROOT = Path(__file__).parents[2]
IMAGE = re.compile(r"!\[.*?\]\((.*?)\)")


def draw(page):
    def save(prose, names):
        image = IMAGE.search(prose)
        if image and "figure" in names:
            options = {"dpi": 90, "bbox_inches": "tight", "metadata": {"Software": None}}
            names.pop("figure").savefig(page.parent / image[1], **options)

    refreshed(page.read_text(encoding="utf-8"), save)


if __name__ == "__main__":
    given = [Path(page).absolute() for page in sys.argv[1:]]
    for page in given or [ROOT / "README.md", *sorted(ROOT.glob("docs/walkthroughs/*.md"))]:
        if IMAGE.search(page.read_text(encoding="utf-8")):
            draw(page)
