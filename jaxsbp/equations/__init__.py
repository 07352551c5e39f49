"""Semi-discretisations. Each is a pytree with `.ops` and `.rhs(t, u)`, on the public operators."""

from jaxsbp.equations.advection import Advection
from jaxsbp.equations.burgers import Burgers
from jaxsbp.equations.differencing import FluxDifferencing
from jaxsbp.equations.diffusion import Diffusion
from jaxsbp.equations.euler import Euler
from jaxsbp.equations.problem import Problem

__all__ = ["Advection", "Burgers", "Diffusion", "Euler", "FluxDifferencing", "Problem"]
