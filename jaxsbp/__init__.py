"""Differentiable summation-by-parts operators on point clouds."""

from jaxsbp.construction.build import build
from jaxsbp.construction.operators import Operators
from jaxsbp.equations import Advection
from jaxsbp.errors import InfeasibleNormError, InputError, SolverError
from jaxsbp.files import export, read_domain, read_nodes, read_shape, write_vtk
from jaxsbp.geometry.airfoils import naca
from jaxsbp.geometry.domain import Domain
from jaxsbp.geometry.outlines import Polygon, Spline
from jaxsbp.geometry.primitives import Ball, Box, HalfSpace, LevelSet
from jaxsbp.geometry.sampled import SampledLevelSet
from jaxsbp.geometry.shape import Shape
from jaxsbp.placement import (
    Optimum,
    Sensitivity,
    error_estimator,
    generate_nodes,
    jittered_grid,
    optimize_nodes,
    optimize_shape,
    repair_nodes,
    sensitivity,
)
from jaxsbp.planner import operators, plan
from jaxsbp.planning.plan import Plan
from jaxsbp.solvers import Solution, rk4, solve_steady, spectral_radius
from jaxsbp.sparse import SparseMatrix

__all__ = [
    "Advection",
    "Ball",
    "Box",
    "Domain",
    "HalfSpace",
    "InfeasibleNormError",
    "InputError",
    "LevelSet",
    "Operators",
    "Optimum",
    "Plan",
    "Polygon",
    "SampledLevelSet",
    "Sensitivity",
    "Shape",
    "Solution",
    "SolverError",
    "SparseMatrix",
    "Spline",
    "build",
    "error_estimator",
    "export",
    "generate_nodes",
    "jittered_grid",
    "naca",
    "operators",
    "optimize_nodes",
    "optimize_shape",
    "plan",
    "read_domain",
    "read_nodes",
    "read_shape",
    "repair_nodes",
    "rk4",
    "sensitivity",
    "solve_steady",
    "spectral_radius",
    "write_vtk",
]
