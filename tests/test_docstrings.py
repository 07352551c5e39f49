"""Public docstrings describe each argument and show an example, and every example runs."""

import doctest
import importlib
import inspect
import pkgutil
import re

import matplotlib.pyplot as plt
import pytest

import jaxsbp as sbp

PUBLIC = {name: getattr(sbp, name) for name in sbp.__all__}
PUBLIC |= {f"plot.{name}": getattr(sbp.plot, name) for name in sbp.plot.__all__}
# The library returns these and users do not make them, so they have no arguments to describe.
RETURNED = {"MatrixProducts", "Operators", "Optimum", "Plan", "Sensitivity", "Solution"}
RETURNED |= {"Adapted", "Eigenmodes", "SparseMatrix"}


def section(docstring, *titles):
    """The indented lines under any of these headings."""
    return "".join(re.findall(rf"(?m)^(?:{'|'.join(titles)}):\n((?:(?: .*)?\n)*)", docstring))


def own_docstring(thing):
    """`inspect.getdoc` would fall back on the docstring of a base class."""
    return inspect.cleandoc(thing.__doc__ or "") + "\n"


def arguments(thing):
    if inspect.isclass(thing) and issubclass(thing, BaseException):
        return []
    return [name for name in inspect.signature(thing).parameters if not name.startswith("_")]


def doctests():
    """Those of every module, by the name of the object that has them."""
    names = [found.name for found in pkgutil.walk_packages(sbp.__path__, "jaxsbp.")]
    modules = [sbp, *(importlib.import_module(n) for n in names if "script" not in n)]
    found = (test for module in modules for test in doctest.DocTestFinder().find(module))
    return {test.name: test for test in found if test.examples}


DOCTESTS = doctests()


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - RETURNED))
def test_each_argument_is_described(name):
    described = re.findall(r"(?m)^    \*{0,2}(\w+):", section(own_docstring(PUBLIC[name]), "Args"))
    assert sorted(described) == sorted(arguments(PUBLIC[name]))


@pytest.mark.parametrize("name", PUBLIC)
def test_there_is_an_example(name):
    assert ">>> " in section(own_docstring(PUBLIC[name]), "Example", "Examples")


@pytest.mark.slow
@pytest.mark.parametrize("name", DOCTESTS)
def test_the_example_runs(name, tmp_path, monkeypatch):
    """An example sees none of its module's names, as when a reader copies it."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    test, report = DOCTESTS[name], []
    test.globs = {"__name__": __name__}
    runner = doctest.DocTestRunner(False, False, doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed = runner.run(test, out=report.append).failed
    plt.close("all")
    assert not failed, "".join(report)
