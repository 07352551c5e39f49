"""Displays are silent unless asked for, and show stages, residuals and compilation."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxsbp as sbp
from jaxsbp.core.progress import display, report

DOMAIN = sbp.Domain([0, 0], [1, 1])
NODES = sbp.jittered_grid(DOMAIN, 12, seed=0)


def compile_something():
    jax.jit(lambda x: x + 1)(1.0)


def test_a_display_says_compiling_only_while_it_is_open_and_jax_compiles(capsys):
    with display(True, "title"):
        report("stage")
        assert "compiling" not in capsys.readouterr().err
        compile_something()
        *_, during, after = capsys.readouterr().err.split("\r")
        assert "stage, compiling]" in during and "stage]" in after
    with pytest.raises(ZeroDivisionError), display(True):
        raise ZeroDivisionError
    capsys.readouterr()
    compile_something()
    report("stage")
    assert capsys.readouterr().err == ""


def test_a_silent_call_reports_to_the_display_round_it(capsys):
    with display(True), display(False):
        report("stage")
    assert "stage" in capsys.readouterr().err


def test_planning_shows_its_stages_and_a_steady_solve_its_residual(capsys):
    problem = sbp.Advection(sbp.operators(NODES, DOMAIN, degree=2), [1.0, 0.0], source=1.0)
    quiet = sbp.solve_steady(problem)
    assert capsys.readouterr() == ("", "")
    for make in sbp.plan, sbp.operators:
        make(NODES, DOMAIN, degree=2, progress=True)
        shown = capsys.readouterr()
        assert "cut cells" in shown.err and "stencils and norm" in shown.err and not shown.out
    np.testing.assert_array_equal(sbp.solve_steady(problem, progress=True), quiet)
    assert "step 0, residual 1.0e+00" in capsys.readouterr().err
    solve = partial(sbp.solve_steady, problem, method="gmres", progress=True)
    assert "callback" not in str(jax.make_jaxpr(solve)())
