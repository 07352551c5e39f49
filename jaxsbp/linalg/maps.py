"""Linear maps, which the Krylov methods know only by their products."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jaxsbp.core.compilation import kernel
from jaxsbp.linalg.products import Matrix, map_factors
from jaxsbp.linalg.sparse import SparseMatrix

Product = Callable[[Array], Array]


class MatrixMap(eqx.Module):
    """v ↦ Av. It acts on padded fields, so that clouds of similar size share kernels."""

    matrix: Matrix

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = map_factors(
            lambda a: SparseMatrix(a.pattern, a.blocks, len(a.pattern.order)), matrix
        )

    @property
    def rows(self) -> int:
        return self.matrix.size

    def product(self, transpose: bool = False) -> Product:
        return (self.matrix.T if transpose else self.matrix).__matmul__


class AutodiffMap(eqx.Module):
    """v ↦ Jv, where J is the derivative of function(t, u) by u."""

    function: Callable
    t: Float[Array, ""]
    u: Float[Array, "nodes ..."]

    @property
    def rows(self) -> int:
        return len(self.u)

    @kernel()
    def __call__(self, v: Any) -> Array:
        """One product. For many, `product` evaluates the function only once."""
        return jax.jvp(lambda u: self.function(self.t, u), (self.u,), (v,))[1]

    @kernel()
    def transposed(self, v: Any) -> Array:
        """One product with Jᵀ."""
        return self.product(transpose=True)(v)

    def product(self, transpose: bool = False) -> Product:
        if transpose:
            pull_back = jax.vjp(lambda u: self.function(self.t, u), self.u)[1]
            return lambda v: pull_back(v)[0]
        return jax.linearize(lambda u: self.function(self.t, u), self.u)[1]


LinearMap = MatrixMap | AutodiffMap
