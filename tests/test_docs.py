"""Every example in the manual runs as it stands, and its links work on a git host.

`make docs` checks the links of the site, and their anchors.
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxsbp as sbp
from jaxsbp.core import cache

ROOT = Path(__file__).parent.parent
PAGES = ["README.md", *sorted(p.relative_to(ROOT).as_posix() for p in ROOT.glob("docs/**/*.md"))]


def read(page):
    return (ROOT / page).read_text("utf-8")


def program(page):
    """The Python blocks of a page, which continue one another."""
    return "\n".join(re.findall(r"```python\n(.*?)```", read(page), re.S))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=() if page == "README.md" else pytest.mark.slow)
        for page in PAGES
        if program(page)
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The cache that `configure` turns on must not reach the tests that follow.
    monkeypatch.setattr(cache, "_folder", None)
    plt.switch_backend("Agg")
    exec(compile(program(page), page, "exec"), {"__name__": __name__})
    plt.close("all")


def test_no_block_of_code_escapes_by_its_language():
    for page in PAGES:
        languages = re.findall(r"```(.*?)\n.*?```", read(page), re.S)
        assert set(languages) <= {"python", "math", "sh", "text"}, page


def test_links_lead_to_files_of_the_repository():
    for page in [*PAGES, *(p.relative_to(ROOT) for p in ROOT.glob("notebooks/*.ipynb"))]:
        for target in re.findall(r"\]\((?!http|#)([^)#\s]+)", read(page)):
            assert ((ROOT / page).parent / target).exists(), f"{page} links to {target}"


def test_the_reference_has_every_public_name():
    listed = {name for page in PAGES for name in re.findall(r"(?m)^::: jaxsbp\.(\S+)", read(page))}
    public = {*sbp.__all__, *(f"plot.{name}" for name in sbp.plot.__all__)}
    assert not public - listed, "Add these to a page of docs/reference."
