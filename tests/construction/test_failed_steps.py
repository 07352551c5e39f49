"""A step of the library that fails is reported, and is not passed over."""

import pytest
from scipy.optimize import OptimizeResult

import jaxsbp as sbp
from experiments.cases import box_circle

NODES, DOMAIN, _ = box_circle(12)


def test_a_failed_linear_program_is_reported(monkeypatch):
    failed = OptimizeResult(success=False, message="Numerical difficulties.")
    monkeypatch.setattr("jaxsbp.norm.feasibility._maximise_margin", lambda *_, **__: failed)
    with pytest.warns(sbp.AccuracyWarning, match="linear program.*Numerical difficulties"):
        assert sbp.operators(NODES, DOMAIN, degree=2).mass.min() > 0
    monkeypatch.setattr("jaxsbp.norm.plan.least_change", lambda *_: None)
    with pytest.raises(sbp.InfeasibleNormError, match="program did not.*Numerical difficulties"):
        sbp.plan(NODES, DOMAIN, degree=2, norm="lp")


def test_repair_raises_an_error_that_is_not_the_fault_of_the_nodes(monkeypatch):
    monkeypatch.setattr("jaxsbp.construction.memory.available", lambda: 1.0)
    with pytest.raises(sbp.InputError, match="need about .* GiB"):
        sbp.repair_nodes(NODES, DOMAIN, degree=2)
