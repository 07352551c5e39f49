"""The package is a stack of stages, and the names that moved still import from where they were."""

import ast
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsbp as sbp

PACKAGE = Path(sbp.__file__).parent
LAYERS = [
    "errors",
    "core",
    "linalg",
    "geometry",
    "cutcells",
    "stencils",
    "norm",
    "construction",
    "equations",
    "solvers",
    "placement",
    "files",
    "plot",
    "cli",
]


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (prefix + alias.name for alias in node.names)
            yield from (name.split(".")[1] for name in names if name.startswith("jaxsbp."))


def test_every_module_is_in_a_layer():
    found = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {name.removesuffix(".py") for name in found} == {*LAYERS, "__init__", "_moved"}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_before_it(layer):
    allowed = set(LAYERS[: LAYERS.index(layer) + 1])
    for path in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]:
        assert set(imported_layers(path)) <= allowed, path


def test_a_moved_module_can_be_the_first_import():
    script = (
        "from jaxsbp.planning.plan import Plan; import jaxsbp.sparse; from jaxsbp import planner\n"
        "assert (Plan, planner.plan) == (jaxsbp.Plan, jaxsbp.plan)\n"
        "assert jaxsbp.sparse.SparseMatrix is jaxsbp.SparseMatrix"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_domains_that_the_release_pickled_still_open():
    """The file holds one domain of each kind of shape, and points that the release tested."""
    saved = pickle.loads((Path(__file__).parent / "data" / "domains_0_1.pickle").read_bytes())
    for name, (domain, points, inside) in saved.items():
        assert (domain.contains(points) == inside).all(), name
        assert 0 < inside.sum() < len(inside)
