"""Differentiable summation-by-parts operators on point clouds."""

from jaxsbp.errors import InfeasibleNormError, InputError, SolverError

__all__ = ["InfeasibleNormError", "InputError", "SolverError"]
