"""MkDocs hooks that turn TeX into MathML, which a browser shows with no script and no network."""

import html
import logging
import re

from latex2mathml.converter import convert
from mkdocs.structure.pages import Page

FENCE = re.compile(r"^```math\n(.*?)\n```$", re.S | re.M)
MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
log = logging.getLogger("mkdocs.hooks.formulas")


def on_page_markdown(markdown: str, **_: object) -> str:
    """A git host shows `math` fences as formulas, and the Arithmatex extension finds dollars."""
    return FENCE.sub(r"$$\n\1\n$$", markdown)


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Replace the TeX that Arithmatex has marked."""

    def formula(match: re.Match) -> str:
        tag, tex = match[1], html.unescape(match[2]).strip()
        mathml = convert(tex, display="block" if tag == "div" else "inline")
        # The converter prints a command that it does not know, and the & of such an environment.
        if unknown := re.search(r"\\\w+|&(?!#)", mathml):
            log.warning(f"{page.file.src_uri} has a formula with the unknown {unknown[0]}.")
        # TeX sizes a bracket only after \left or \right, and MathML sizes all by default.
        mathml = re.sub(r"<mo>(&#x000(?:28|29|5B|5D|7C);)", r'<mo stretchy="false">\1', mathml)
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return MARKED.sub(formula, content)
