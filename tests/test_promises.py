"""The two promises: a program written for release 0.1 keeps working, and its files keep opening.

`data/release_0_1` and `data/operators_v1.npz` were made with that release, and are never written
again. New names, optional arguments and flags are free, and so is a more accurate result.
"""

import ast
import hashlib
import importlib
import inspect
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import jaxsbp as sbp
from jaxsbp.cli import main

DATA = Path(__file__).parent / "data"
RELEASE, SAMPLE = DATA / "release_0_1", DATA / "operators_v1.npz"
FROZEN = json.loads((RELEASE / "interface.json").read_text("utf-8"))
# `test_docs` runs today's text of these pages.
PAGES = "README.md", "docs/geometry.md", "docs/solvers.md", "docs/equations.md"


def run_program(name):
    variables = {"__name__": __name__, "SAMPLE": SAMPLE}
    exec(compile((RELEASE / name).read_text("utf-8"), name, "exec"), variables)
    return variables


def examples_that_the_manual_lacks():
    """The released examples, less those that `test_docs` still runs statement for statement."""
    texts = ((DATA.parents[1] / page).read_text("utf-8") for page in PAGES)
    programs = ("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)) for text in texts)
    today = [ast.unparse(ast.parse(program)) + "\n" for program in programs]
    for name in FROZEN["examples"]:
        released = ast.unparse(ast.parse((RELEASE / name).read_text("utf-8"))) + "\n"
        if not any(program.startswith(released) for program in today):
            yield name


@pytest.fixture(scope="module")
def instances():
    """One object of each public type, and of each type that those hand out."""
    return run_program("instances.txt")["instances"]


def assert_takes_the_same_calls(function, released, label):
    """`released` has a row for each parameter: its name, its kind, and its default or None."""
    now = dict(inspect.signature(function).parameters)
    order = list(now)
    for place, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR"):
            assert kind in [p.kind.name for p in now.values()], f"{label} has lost *{name}"
            continue
        assert name in now, f"{label} has lost {name}"
        parameter = now.pop(name)
        assert parameter.kind.name in (kind, "POSITIONAL_OR_KEYWORD"), f"{label}: {name}"
        assert kind == "KEYWORD_ONLY" or order[place] == name, f"{label} has moved {name}"
        assert default in (None, repr(parameter.default)), f"{label}: the default of {name}"
    for name, parameter in now.items():
        optional = parameter.default is not parameter.empty or parameter.kind.name.startswith("VAR")
        assert optional, f"{label} now needs {name}"


@pytest.mark.parametrize("module", FROZEN["modules"])
def test_public_names_import_from_where_they_did(module):
    found, home = importlib.import_module(module), sbp.plot if ".plot" in module else sbp
    for name in FROZEN["modules"][module]:
        assert getattr(found, name) is getattr(home, name)
        assert name in home.__all__


def test_functions_and_classes_take_the_same_arguments():
    for path, released in FROZEN["signatures"].items():
        *inner, name = path.split(".")
        assert_takes_the_same_calls(getattr(sbp.plot if inner else sbp, name), released, path)


def test_classes_keep_their_bases():
    for name, bases in FROZEN["bases"].items():
        assert set(bases) <= {base.__name__ for base in getattr(sbp, name).__mro__}, name


@pytest.mark.parametrize("kind", FROZEN["members"])
def test_objects_keep_their_attributes_and_methods(instances, kind):
    for name, released in FROZEN["members"][kind].items():
        assert hasattr(instances[kind], name), f"{kind} has lost {name}"
        if released is not None:
            assert_takes_the_same_calls(getattr(instances[kind], name), released, f"{kind}.{name}")


def test_results_unpack_as_they_did(instances):
    for kind, names in FROZEN["tuples"].items():
        for part, name in zip(instances[kind], names, strict=True):
            assert part is getattr(instances[kind], name), f"{kind}.{name}"


@pytest.mark.parametrize("page", list(examples_that_the_manual_lacks()))
def test_the_documented_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_program(page)


@pytest.mark.parametrize("command", FROZEN["flags"])
def test_the_command_line_takes_the_same_flags(command, capsys):
    """One unknown flag stops each line before it runs, and must be all that is wrong with it."""
    for flags in FROZEN["flags"][command]:
        assert main([command, *shlex.split(flags), "--unknown"]) == 2
        assert "unrecognized arguments: --unknown." in capsys.readouterr().err, flags


@pytest.mark.parametrize("flag", ["--version", "--help", "-h"])
def test_the_program_describes_itself(flag, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([flag])
    assert "jaxsbp" in capsys.readouterr().out


def test_the_report_on_the_sample_keeps_its_entries(capsys):
    assert main(["info", str(SAMPLE), "--json", "--no-cache"]) == 0
    assert set(FROZEN["report"]) <= set(json.loads(capsys.readouterr().out))


def test_the_saved_sample_is_untouched_and_gives_the_same_operators():
    assert hashlib.sha256(SAMPLE.read_bytes()).hexdigest() == FROZEN["sample"]
    ops = sbp.load(SAMPLE)
    with np.load(RELEASE / "sample_results.npz") as released:
        u, body = released["u"], ops.boundary.weights * ops.boundary.on("body")
        now = {
            "nodes": ops.nodes,
            "mass": ops.mass,
            "gradient": ops.gradient(u),
            "values": ops.interpolate(u, released["points"]),
            "body": ops.boundary.lift(ops.boundary.on("body") * ops.boundary.interpolate(u)),
            "length": body.sum(),
            "jumps": ops.faces.lift(ops.faces.jump(u)),
        }
        for name, value in now.items():
            np.testing.assert_allclose(value, released[name], atol=1e-11, err_msg=name)
