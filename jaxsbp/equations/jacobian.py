"""The sparse Jacobian of a `WeakForm`, by the chain rule on its derivatives at each point.

JAX differentiates the equation at one node and at one point of the boundary. Those small blocks
then go between the sparse operators, which are multiplied out on the host. Nothing is probed.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.construction.penalties import penalty_matrix
from jaxsbp.core.checks import as_field
from jaxsbp.core.compilation import kernel
from jaxsbp.core.modules import replaced
from jaxsbp.core.padding import AnyArray, is_traced, namespace, pad, trim
from jaxsbp.core.shards import gathered, shard
from jaxsbp.equations import weak_form
from jaxsbp.equations.chain_rule import Blocks, assemble
from jaxsbp.equations.data import nodal_areas
from jaxsbp.equations.nitsche import boundary_shrink
from jaxsbp.equations.weak_form import Damping, WeakForm
from jaxsbp.errors import InputError
from jaxsbp.linalg.direct import FactorCache, direct_solve
from jaxsbp.linalg.maps import AutodiffMap
from jaxsbp.linalg.sparse import warn_of_listing


class CoupledJacobian(eqx.Module):
    """∂rhs/∂u of an equation of coupled fields, at one state. `J @ v` takes v in the state's shape.

    It holds the equation and the state. Only `to_scipy` and the solvers form its matrix.
    """

    ops: Operators
    damping: Damping
    form: WeakForm
    u: Float[Array, "padded fields"]
    diagonal: Float[AnyArray, "padded fields"]
    shape: tuple[int, ...] = eqx.field(static=True)

    def __matmul__(self, v: Any) -> Array:
        if (v := as_field(v, self.shape[0], "v", "node")).shape != self.shape:
            raise InputError(f"Cannot multiply {self!r} by an array of shape {v.shape}.")
        return trim(self.as_map()(self._padded(v)), len(v)).reshape(self.shape)

    def add_diagonal(self, diagonal: Any) -> "CoupledJacobian":
        """J + diag(diagonal), for one number, one for each node, or one for each unknown."""
        xp = namespace(diagonal, self.diagonal)
        diagonal = self._padded(
            xp.asarray(diagonal) + np.zeros(self.shape[: np.ndim(diagonal) or 1])
        )
        return replaced(self, diagonal=xp.asarray(self.diagonal) + xp.asarray(diagonal))

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix on `u.ravel()`. It leaves out the dense term that fixes a mean pressure."""
        if is_traced(self):
            raise InputError("to_scipy needs a concrete Jacobian. Call it outside jit and grad.")
        warn_of_listing(self.ops.skew[0].pattern)
        blocks = jax.tree.map(gathered, self.blocks()._replace(gauge=None))
        return assemble(blocks).matrix.sorted_indices()

    def solve(self, b: Any, transpose: bool, cache: FactorCache) -> Any:
        """x with Jx = b or Jᵀx = b by sparse factors, or NaN.

        A field whose mean is drawn to zero has that dense term replaced by a pin at one node. The
        mean of b, which only that term can meet, is then taken out first and met afterwards.
        """
        xp, blocks, count = namespace(self, b), self.blocks(), self.shape[0]

        def pinned(b: Any) -> Any:
            x = direct_solve(assemble, blocks, b.reshape(-1, 1), transpose, cache)[0]
            return x.reshape(self.shape)

        if self.form.gauge is None:
            return pinned(xp.asarray(b))
        gauge, mass = xp.asarray(self.form.gauge), xp.asarray(self.ops.mass)[:count, None]
        # J has the constant as its null vector on the right, and the weights on the left.
        left, right = (mass / mass.sum(), 1.0)[:: -1 if transpose else 1]
        total = (gauge != 0) * (left * xp.asarray(b)).sum(axis=0)
        x = pinned(xp.asarray(b) - right * total)
        mean = (gauge != 0) * (left * x).sum(axis=0)
        return x - right * (mean + total / xp.where(gauge == 0, 1, gauge))

    def blocks(self) -> Blocks:
        """The argument of `assemble`."""
        return _blocks(self._without_shape())._replace(ops=self.ops, misfit=self.damping.misfit)

    def _without_shape(self) -> "CoupledJacobian":
        """A copy for the kernels, which serve any node count."""
        return replaced(self, shape=())

    def as_map(self) -> AutodiffMap:
        """The same matrix, on padded fields."""
        return AutodiffMap(
            Partial(_shifted_rate, self._without_shape()), jax.device_put(0.0), self.u
        )

    def _padded(self, values: Any) -> Array:
        return pad(values.reshape(len(values), -1), len(self.u))

    def __repr__(self) -> str:
        return f"CoupledJacobian(state={self.shape})"


def _shifted_rate(at: CoupledJacobian, _: Array, u: Array) -> Array:
    return weak_form.rate(at.ops, at.damping, at.form, u) + at.diagonal * u


@kernel()
def _blocks(at: CoupledJacobian) -> Blocks:
    """Without the operators and the misfit, which a kernel would copy."""
    ops, form, u = at.ops, at.form, at.u
    w, areas = weak_form.gradient(ops, form, u), nodal_areas(ops)
    terms = weak_form.at_nodes(form.interior, ops, form, u, w)
    interior = weak_form.at_nodes(jax.jacfwd(form.interior, (1, 2)), ops, form, u, w)
    by_u, by_w, by_sigma = weak_form.at_points(
        partial(jax.jacfwd, argnums=(0, 1, 2)), ops, form, u, w, terms
    )
    factors, none = weak_form.face_factors(ops.faces, form), jnp.zeros_like(ops.boundary.weights)
    weights = zip((ops.faces.local_mean(terms.jumps) * factors).T, terms.misfit.T, strict=True)
    normals = zip(ops.skew, ops.boundary.normals.T, strict=True)
    return Blocks(
        None,
        None,
        form.real,
        form.fixed,
        form.gauge,
        u,
        tuple(skew + ops.boundary.matrix(n / 2) for skew, n in normals),
        tuple(
            penalty_matrix(ops, at.damping.misfit, none, faces, g * areas) for faces, g in weights
        ),
        shard(interior, ops.skew[0].pattern.devices),
        (by_u, by_w, (by_sigma.T * boundary_shrink(ops)).T),
        ops.faces.weights[:, None] * factors * ops.faces.jump(u),
        areas,
        ops.mass[:, None] * jnp.where(form.real[:, None], form.density, 1.0),
        at.diagonal,
    )
