"""Semi-discretisations. Each is a pytree with `.ops` and `.rhs(t, u)`, on the public operators."""

from jaxsbp.equations.advection import Advection

__all__ = ["Advection"]
