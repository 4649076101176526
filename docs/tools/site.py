"""MkDocs hooks: the README as the home page, maths as MathML, and a notebook for each walkthrough.

The site needs no script and no network to show its maths. The hooks also put the API reference in
the order of its overview, link the two, and keep what is internal out of the signatures.
"""

import base64
import contextlib
import html
import io
import json
import re
import runpy
from pathlib import Path

import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File

from cases.cli import main

TOOLS = Path(__file__).parent
pieces = runpy.run_path(str(TOOLS / "pages.py"))["pieces"]
MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
RESULTS = (
    "Dispatch", "Redispatch", "Explanation", "Solution", "Sweep", "Schedule", "Replay", "ACCheck",
)  # fmt: skip
"""Only the toolkit makes these, so their constructors are not shown."""

COMMAND = re.compile(r"^ {4}(\w+)", re.MULTILINE)
NAME = re.compile(r"`(\w+)`")
FIRST_CELL = re.compile(r"^\|[^|]*", re.MULTILINE)
SECTION = re.compile(r"^## `([\w.]+)`.*?(?=^## |\Z)", re.MULTILINE | re.DOTALL)
# Brackets stretch only where a maths font is installed, so borders stand in for those of a matrix.
STYLE = """<style>
math { font-size: 1.1em; font-family: "Latin Modern Math", "STIX Two Math", "Cambria Math",
       "DejaVu Math TeX Gyre", math; }
mtable { border: solid currentColor; border-width: 0 1.5px; border-radius: 6px; margin: 0 .2em; }
div.maths { overflow-x: auto; padding: .5em 0; }
.md-typeset td code { word-break: normal; }
.md-typeset pre > code { white-space: pre-wrap; }
.doc-contents:not(.first) { padding-left: 1.2em; border-left: 2px solid #0000001a; }
.md-typeset .doc-contents ul li.doc-section-item { margin-bottom: .2em; }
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


def linked(section):
    """A section of the API overview, with each name in its first column as a link."""
    link = rf"[`\1`](api/{section[1]}.md#{section[1]}.\1)"
    return FIRST_CELL.sub(lambda cell: NAME.sub(link, cell[0]), section[0])


def listed_names(package):
    """The public names of a package, in the order of the API overview."""
    overview = (TOOLS.parent / "api.md").read_text(encoding="utf-8")
    section = next(found[0] for found in SECTION.finditer(overview) if found[1] == package)
    return NAME.findall("".join(FIRST_CELL.findall(section)))


def tidy_signature(thing):
    """Hide internal constructors and arguments, and show a constant's value for its name."""
    if thing.is_class and thing.name in RESULTS:
        thing.members.pop("__init__", None)
    function = thing.members.get("__init__") if thing.is_class else thing
    if function is None or not function.is_function:
        return
    for parameter in list(function.parameters):
        if parameter.name.startswith("_") and not parameter.required:
            del function.parameters[parameter.name]
        elif str(parameter.default).isupper():
            parameter.default = thing.module[str(parameter.default)].value


def reference(markdown, package, config):
    """A page that ends in `::: package`, with that package's public names as its members."""
    handler = config.plugins["mkdocstrings"].get_handler("python")
    names = listed_names(package)
    module = handler.collect(package, handler.get_options({}))
    for name in names:
        tidy_signature(module[name].final_target)
    return f"{markdown.rstrip()}\n    options:\n      members: {json.dumps(names)}\n"


def help_of(*command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*command, "--help"])
    return text.getvalue()


def options():
    commands = COMMAND.findall(help_of())
    return "".join(f"\n## {name}\n\n```text\n{help_of(name)}```\n" for name in commands)


def on_files(files, config):
    readme = (TOOLS.parents[1] / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for page in sorted((TOOLS.parent / "walkthroughs").glob("*.md")):
        content = nbformat.writes(notebook(page))
        files.append(File.generated(config, f"walkthroughs/{page.stem}.ipynb", content=content))
    return files


def on_page_markdown(markdown, page, config, **_):
    if page.file.src_uri == "api.md":
        return SECTION.sub(linked, markdown)
    if page.file.src_uri == "api/options.md":
        return markdown + options()
    if page.file.src_uri.startswith("api/"):
        return reference(markdown, page.file.name, config)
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
