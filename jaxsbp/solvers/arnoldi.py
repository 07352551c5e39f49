"""The Jacobian as a linear map, and the Arnoldi process that GMRES and the eigensolver share."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsbp.linalg.products import Matrix
from jaxsbp.linalg.sparse import SparseMatrix
from jaxsbp.solvers.system import System

# A new direction this much shorter than the product that it came from is round-off.
BREAKDOWN = 1e-13


class MatrixMap(eqx.Module):
    """v ↦ Jv by the problem's own matrix, on padded fields so that clouds share kernels."""

    matrix: Matrix

    @property
    def rows(self) -> int:
        return self.matrix.size

    def product(self, transpose: bool = False) -> Callable[[Array], Array]:
        return (self.matrix.T if transpose else self.matrix).__matmul__


class AutodiffMap(eqx.Module):
    """v ↦ Jv by differentiating rhs(t, u)."""

    rhs: Callable
    t: Float[Array, ""]
    u: Float[Array, "nodes ..."]

    @property
    def rows(self) -> int:
        return len(self.u)

    @eqx.filter_jit
    def __call__(self, v: Any) -> Array:
        """One product. For many, `product` evaluates rhs only once."""
        return jax.jvp(lambda u: self.rhs(self.t, u), (self.u,), (v,))[1]

    def product(self, transpose: bool = False) -> Callable[[Array], Array]:
        if transpose:
            pull_back = jax.vjp(lambda u: self.rhs(self.t, u), self.u)[1]
            return lambda v: pull_back(v)[0]
        return jax.linearize(lambda u: self.rhs(self.t, u), self.u)[1]


JacobianMap = MatrixMap | AutodiffMap


def jacobian_map(system: System, t: Any, u: Any) -> JacobianMap:
    """J = ∂rhs/∂u at (t, u)."""
    if system.jacobian is None:
        return AutodiffMap(system.rhs, t, u)
    padded = jax.tree.map(
        lambda a: SparseMatrix(a.pattern, a.blocks, len(a.pattern.order)),
        system.jacobian(t, u),
        is_leaf=lambda a: isinstance(a, SparseMatrix),
    )
    return MatrixMap(padded)


def extend(
    product: Callable[[Array], Array],
    basis: Float[Array, "m+1 unknowns"],
    projection: Float[Array, "m+1 m"],
    first: Any,
) -> tuple[Float[Array, "m+1 unknowns"], Float[Array, "m+1 m"]]:
    """A Vₘ = Vₘ₊₁ H, continued from column `first`. The rows of `basis` after that one are zero.

    Once the space is invariant, the remaining vectors stay zero.
    """

    def step(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, projection = state
        w = product(basis[j])
        floor = BREAKDOWN * jnp.linalg.norm(w)
        column = jnp.zeros(len(basis))
        # Classical Gram-Schmidt is orthogonal to round-off when it is done twice.
        for _ in range(2):
            overlap = basis @ w
            w, column = w - overlap @ basis, column + overlap
        length = jnp.linalg.norm(w)
        spent = length <= floor
        column = column.at[j + 1].set(jnp.where(spent, 0.0, length))
        w = w / jnp.where(spent, jnp.inf, length)
        return basis.at[j + 1].set(w), projection.at[:, j].set(column)

    return jax.lax.fori_loop(first, projection.shape[1], step, (basis, projection))
