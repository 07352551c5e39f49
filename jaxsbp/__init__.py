"""Differentiable summation-by-parts operators on point clouds."""

import importlib
import sys
from types import ModuleType

from jaxsbp import _moved
from jaxsbp.construction.build import build
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.plan import operators, plan
from jaxsbp.construction.records import Plan
from jaxsbp.core.cache import configure
from jaxsbp.equations import (
    Acoustics,
    Advection,
    Burgers,
    Diffusion,
    Elasticity,
    Elliptic,
    Euler,
    FluxDifferencing,
    NavierStokes,
    Problem,
)
from jaxsbp.equations.linearization import Linearization
from jaxsbp.errors import (
    AccuracyWarning,
    GatherWarning,
    InfeasibleNormError,
    InputError,
    SolverError,
)
from jaxsbp.files import (
    export,
    load,
    load_checkpoint,
    read_domain,
    read_nodes,
    read_shape,
    save,
    save_checkpoint,
    write_vtk,
)
from jaxsbp.geometry.airfoils import naca
from jaxsbp.geometry.cst import cst, fit_cst
from jaxsbp.geometry.domain import Domain
from jaxsbp.geometry.free_form import free_form
from jaxsbp.geometry.outlines import Polygon, Spline
from jaxsbp.geometry.polyhedron import Polyhedron
from jaxsbp.geometry.primitives import Ball, Box, HalfSpace, LevelSet
from jaxsbp.geometry.sampled import SampledLevelSet
from jaxsbp.geometry.shape import Shape
from jaxsbp.linalg.products import MatrixProducts
from jaxsbp.linalg.sparse import SparseMatrix
from jaxsbp.placement import (
    Adapted,
    Optimum,
    Sensitivity,
    adapt_nodes,
    carry_nodes,
    error_estimator,
    generate_nodes,
    jittered_grid,
    optimize_nodes,
    optimize_shape,
    repair_nodes,
    sensitivity,
    shape_objective,
)
from jaxsbp.solvers import (
    Eigenmodes,
    Solution,
    eigenmodes,
    rk4,
    sdirk,
    solve_steady,
    spectral_radius,
)

__all__ = [
    "AccuracyWarning",
    "Acoustics",
    "Advection",
    "Ball",
    "Box",
    "Burgers",
    "Diffusion",
    "Domain",
    "Eigenmodes",
    "Elasticity",
    "Elliptic",
    "Euler",
    "FluxDifferencing",
    "GatherWarning",
    "HalfSpace",
    "InfeasibleNormError",
    "InputError",
    "LevelSet",
    "Linearization",
    "MatrixProducts",
    "NavierStokes",
    "Operators",
    "Optimum",
    "Plan",
    "Polygon",
    "Polyhedron",
    "Problem",
    "SampledLevelSet",
    "Sensitivity",
    "Shape",
    "Solution",
    "SolverError",
    "SparseMatrix",
    "Spline",
    "build",
    "configure",
    "eigenmodes",
    "carry_nodes",
    "Adapted",
    "adapt_nodes",
    "cst",
    "fit_cst",
    "free_form",
    "error_estimator",
    "shape_objective",
    "export",
    "generate_nodes",
    "jittered_grid",
    "load",
    "load_checkpoint",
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
    "save",
    "save_checkpoint",
    "sdirk",
    "sensitivity",
    "solve_steady",
    "spectral_radius",
    "write_vtk",
]

_moved.register(sys.modules[__name__])


def __getattr__(name: str) -> ModuleType:
    """`jaxsbp.plot` loads on first use, since it imports matplotlib."""
    if name == "plot":
        return importlib.import_module("jaxsbp.plot")
    raise AttributeError(f"module 'jaxsbp' has no attribute {name!r}")
