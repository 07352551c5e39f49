"""Steady solves, spectral radii and time stepping, for any pytree with `.ops` and `.rhs(t, u)`."""

from jaxsbp.solvers.implicit import sdirk
from jaxsbp.solvers.runge_kutta import rk4
from jaxsbp.solvers.schedule import Solution
from jaxsbp.solvers.spectrum import spectral_radius
from jaxsbp.solvers.steady import solve_steady

__all__ = ["Solution", "rk4", "sdirk", "solve_steady", "spectral_radius"]
