"""What the nonlinear conservation laws share."""

import abc
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from jaxsbp.construction.misfit import Misfit
from jaxsbp.construction.operators import Operators
from jaxsbp.equations.compact import Parts
from jaxsbp.equations.data import checked_operators, nodal_areas, nodal_metric, non_negative
from jaxsbp.equations.differencing import FluxDifferencing
from jaxsbp.equations.problem import Equation, shared_terms


class Scheme(NamedTuple):
    """The law's own checked `constants`, ε, the operators' parts, and m / h and G at the nodes."""

    constants: Any
    dissipation: Float[Array, ""]
    differencing: FluxDifferencing
    misfit: Misfit
    parts: Parts
    areas: Float[Array, " nodes"]
    metric: Float[Array, "nodes dim dim"] | None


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
        terms: tuple[FluxDifferencing, Misfit, Parts] = shared_terms(_terms, ops)
        return Scheme(checked[0], checked[1], *terms, nodal_areas(ops), nodal_metric(ops))


def _terms(ops: Operators) -> tuple[FluxDifferencing, Misfit, Parts]:
    return FluxDifferencing(ops), (misfit := ops.misfit), Parts.of(ops, misfit)
