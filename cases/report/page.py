"""Fill a template, and write it as report.html."""

from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from pomodel.files import write_atomically


def write_page(folder: Path, template: str, **content: Any) -> None:
    pages = Environment(
        loader=PackageLoader("cases.report", "."), autoescape=True, undefined=StrictUndefined
    )
    write_atomically(folder / "report.html", pages.get_template(template).render(content))
