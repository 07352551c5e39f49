"""MkDocs hooks that bring the README, the notebooks and linked source files into the site.

Every link in the manual is written for a git host, as a path from one file of the repository to
another. These hooks turn it into a link between the pages that stand for those files.
"""

import ast
import base64
import json
import logging
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
LINK = re.compile(r"\[([^\[\]]*)\]\((?!\w+:|#)([^)#\s]+)(#[^)\s]*)?\)")
# Code that is a link, a heading or a listing already comes first, and so is passed over.
INLINE_CODE = re.compile(r"<(a|h\d|pre)\b.*?</\1>|<code>([\w.]+)</code>", re.S)
OUTPUT = "{ .text .output .no-copy }"
log = logging.getLogger("mkdocs.hooks.pages")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add a page for the README, for each notebook, and for each source file that is linked."""

    def add(uri: str, content: str | bytes) -> None:
        files.append(File.generated(config, uri, content=content))

    texts = {f"docs/{file.src_uri}": file.content_string for file in files.documentation_pages()}
    texts["README.md"] = read("README.md")
    for notebook in sorted(ROOT.glob("notebooks/*.ipynb")):
        texts[f"notebooks/{notebook.name}"], pictures = render_notebook(notebook)
        for name, picture in pictures.items():
            add(f"tutorials/{name}", picture)

    sources: set[str] = set()
    for path, text in texts.items():
        text = relink(text, path, sources)
        if page := files.get_file_from_path(site_uri(path)):
            if text != page.content_string:
                page.content_string = text
        else:
            add(site_uri(path), text)
    for path in sorted(sources):
        add(site_uri(path), render_source(path))
    return files


def on_page_content(html: str, page: Page, **_: object) -> str:
    """Link each public name in running text to its entry in the reference."""
    # There `build` and `plan` are mostly the names of a command and of an argument.
    if page.file.src_uri.startswith(("reference/", "command-line")):
        return html

    def link(match: re.Match) -> str:
        if not match[2]:
            return match[0]
        name = "jaxsbp." + re.sub(r"^(jax)?sbp\.", "", match[2])
        return f'<autoref identifier="{name}" optional>{match[0]}</autoref>'

    return INLINE_CODE.sub(link, html)


def read(path: str) -> str:
    return (ROOT / path).read_text("utf-8")


def site_uri(path: str) -> str:
    """Where a file of the repository is on the site."""
    if path == "README.md":
        return "index.md"
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    if path.startswith("notebooks/"):
        return "tutorials/" + path.removeprefix("notebooks/").replace(".ipynb", ".md")
    return f"source/{path}.md"


def relink(text: str, path: str, sources: set[str]) -> str:
    """The text of the file at `path` with the site's links. Source files join `sources`."""

    def link(match: re.Match) -> str:
        label, anchor = match[1], match[3] or ""
        target = posixpath.normpath(posixpath.join(posixpath.dirname(path), match[2]))
        uri = site_uri(target)
        if uri.startswith("source/") and (ROOT / target).is_file():
            sources.add(target)
            if target.endswith(".py") and (name := re.fullmatch(r"`([\w.]+)(?<!\.py)`", label)):
                anchor = definition_anchor(name[1], target, path)
        return f"[{label}]({posixpath.relpath(uri, posixpath.dirname(site_uri(path)))}{anchor})"

    return LINK.sub(link, text)


def definitions(parent: ast.Module | ast.ClassDef) -> dict[str, ast.FunctionDef | ast.ClassDef]:
    return {n.name: n for n in parent.body if isinstance(n, ast.FunctionDef | ast.ClassDef)}


def definition_anchor(name: str, target: str, page: str) -> str:
    """The anchor for a link whose label is `function` or `Class.method`, which must exist."""
    outer, _, method = name.partition(".")
    found = definitions(ast.parse(read(target))).get(outer)
    if found is None or (method and method not in definitions(found)):
        log.warning(f"{page} links to {name} in {target}, which does not define it.")
        return ""
    return f"#def-{outer}"


def render_source(path: str) -> str:
    """A listing, with a heading for each function and class. The search leaves it out."""
    parts = ["---\nsearch:\n  exclude: true\n---", f"# `{path}`"]
    lines, start, language = read(path).splitlines(), 0, "text"
    if path.endswith(".py"):
        language = "python"
        for name, node in definitions(ast.parse(read(path))).items():
            first = min(part.lineno for part in [node, *node.decorator_list]) - 1
            parts += [listing(lines[start:first], language), f'<a id="def-{name}"></a>']
            parts.append(f"## `{name}`")
            start = first
    return "\n\n".join([*parts, listing(lines[start:], language)])


def listing(lines: list[str], language: str) -> str:
    code = "\n".join(lines).strip("\n")
    return f"````{language}\n{code}\n````"


def render_notebook(path: Path) -> tuple[str, dict[str, bytes]]:
    """Markdown from the cells and their stored outputs, and the pictures that it shows."""
    parts, pictures = [], {}
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else listing([source], "python"))
        outputs = cell.get("outputs", ())
        if printed := "".join("".join(output.get("text", "")) for output in outputs):
            parts.append(listing([printed], OUTPUT))
        for output in outputs:
            data = output.get("data", {})
            if output["output_type"] == "error":
                log.warning(f"{path.name} is stored with a {output['ename']}. Run it again.")
            elif "image/png" in data:
                name = f"{path.stem}-{len(pictures) + 1}.png"
                pictures[name] = base64.b64decode("".join(data["image/png"]))
                parts.append(f"![The picture that the code above draws]({name})")
            elif "text/plain" in data:
                parts.append(listing(["".join(data["text/plain"])], OUTPUT))
    parts.append(f"To run this tutorial, open `notebooks/{path.name}` in Jupyter.")
    return "\n\n".join(parts), pictures
