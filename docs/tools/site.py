"""MkDocs hooks: the README as the home page, maths as MathML, and a notebook for each walkthrough.

The site needs no script and no network to show its maths.
"""

import base64
import html
import re
import runpy
from pathlib import Path

import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File

TOOLS = Path(__file__).parent
pieces = runpy.run_path(str(TOOLS / "pages.py"))["pieces"]
MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# Brackets stretch only where a maths font is installed, so borders stand in for those of a matrix.
STYLE = """<style>
math { font-size: 1.1em; font-family: "Latin Modern Math", "STIX Two Math", "Cambria Math",
       "DejaVu Math TeX Gyre", math; }
mtable { border: solid currentColor; border-width: 0 1.5px; border-radius: 6px; margin: 0 .2em; }
div.maths { overflow-x: auto; padding: .5em 0; }
.md-typeset td code { word-break: normal; }
.md-typeset pre > code { white-space: pre-wrap; }
</style>"""


def notebook(page):
    """Code becomes cells, and the outputs shown on the page are left for the student to make."""

    def embedded(match):
        data = base64.b64encode((page.parent / match[2]).read_bytes()).decode()
        return f"![{match[1]}](data:image/png;base64,{data})"

    cells = []
    for language, body in pieces(page.read_text(encoding="utf-8")):
        if language == "python":
            cells.append(nbformat.v4.new_code_cell(body.rstrip()))
        elif language == "sh":
            lines = (
                line.replace("pomodel", "!{sys.executable} -m cases", 1)
                for line in body.splitlines()
            )
            cells.append(nbformat.v4.new_code_cell("\n".join(["import sys", *lines])))
        elif language is None and body.strip():
            prose = re.sub(r"!\[(.*?)\]\((.*?)\)", embedded, body)
            prose = re.sub(r"\[([^]]*)\]\([\w./-]+\.md[^)]*\)", r"\1", prose)
            cells.append(nbformat.v4.new_markdown_cell(prose.strip()))
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


def on_files(files, config):
    readme = (TOOLS.parents[1] / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for page in sorted((TOOLS.parent / "walkthroughs").glob("*.md")):
        content = nbformat.writes(notebook(page))
        files.append(File.generated(config, f"walkthroughs/{page.stem}.ipynb", content=content))
    return files


def on_page_markdown(markdown, page, **_):
    if not page.file.src_uri.startswith("walkthroughs/"):
        return markdown
    title, _, rest = markdown.partition("\n")
    return f"{title}\n\n[Download this page as a notebook]({page.file.name}.ipynb)\n{rest}"


def on_page_content(content, **_):
    def rendered(match):
        maths = convert(
            html.unescape(match[2]).replace("bmatrix", "matrix"),
            display="block" if match[1] == "div" else "inline",
        )
        return f'<{match[1]} class="maths">{maths}</{match[1]}>'

    return STYLE + MATHS.sub(rendered, content)
