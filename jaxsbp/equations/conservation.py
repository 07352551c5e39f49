"""What the nonlinear conservation laws share."""

import abc
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from jaxsbp.construction.misfit import Misfit
from jaxsbp.equations.data import checked_operators, nodal_areas, non_negative
from jaxsbp.equations.differencing import FluxDifferencing
from jaxsbp.equations.problem import Equation


class Scheme(NamedTuple):
    """The law's own checked `constants`, ε, the operators' parts, and h^(d-1) at the nodes."""

    constants: Any
    dissipation: Float[Array, ""]
    differencing: FluxDifferencing
    misfit: Misfit
    areas: Float[Array, " nodes"]


class ConservationLaw(Equation):
    """du/dt + ∇·f(u) = s by flux differencing, with the dissipation of `Advection`."""

    dissipation: Float[Array, ""]

    @property
    def differencing(self) -> FluxDifferencing:
        """The sums over pairs of nodes that give ∇·f."""
        return self._derived().differencing

    @abc.abstractmethod
    def _constants(self) -> Any:
        """The law's own constants, checked."""

    def _derive(self, assemble: bool) -> Scheme:
        ops = checked_operators(self.ops)
        checked = self._constants(), non_negative(self.dissipation, "dissipation", 0)
        return Scheme(*checked, FluxDifferencing(ops), ops.misfit, nodal_areas(ops))
