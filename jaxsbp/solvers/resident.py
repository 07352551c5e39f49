"""A problem whose state stays in shards, so that the parts exchange only their halos.

It is the same problem with its nodes numbered in the inner order. Its operators then need no
permutation, and XLA divides whatever else acts on the state as the state is divided.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial
from jaxtyping import Array

from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import concrete
from jaxsbp.core.compilation import kernel
from jaxsbp.core.modules import replaced
from jaxsbp.core.notes import remembered
from jaxsbp.core.numbering import devices_in, from_shards, to_shards, with_numbering
from jaxsbp.core.padding import is_traced, namespace, on_device
from jaxsbp.core.shards import shard, warn_of_gathering
from jaxsbp.equations.problem import Problem
from jaxsbp.errors import InputError
from jaxsbp.linalg.fields import random_field
from jaxsbp.linalg.pattern import Pattern

# The relative size of the random change that makes a state tell the nodes apart.
ROUGHNESS = 1e-3
# The share of the largest rate by which the two numberings may differ. It is far above round-off.
MAX_MISMATCH = 1e-7


class InShards(eqx.Module):
    """A method of the renumbered problem, on padded fields. It pads its results with `fill`."""

    method: Callable[..., Any]
    devices: Mesh = eqx.field(static=True)
    count: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    fill: float = eqx.field(static=True)

    @kernel()
    def __call__(self, *arguments: Array) -> Any:
        return on_padded_fields(
            self.method, self.devices, self.count, self.size, self.fill, arguments
        )


def on_padded_fields(
    function: Callable[..., Any],
    devices: Mesh | None,
    count: int,
    size: int,
    fill: float,
    arguments: Any,
) -> Any:
    """A function of numbers and of fields with `count` rows, on fields padded to `size`."""

    def lengthened(result: Any) -> Array:
        if not jnp.ndim(result):
            return jnp.asarray(result)
        widths = [(0, size - count)] + [(0, 0)] * (result.ndim - 1)
        return shard(jnp.pad(result, widths, constant_values=fill), devices)

    given = jax.tree.map(lambda a: a[:count] if jnp.ndim(a) else a, arguments)
    return jax.tree.map(lengthened, function(*given))


class Resident(NamedTuple):
    """Those of a system's methods that a solver may need in shards. Only a field is padded."""

    rhs: Callable[[Any, Any], Array] | None = None
    load: Callable[[Any], Array] | None = None
    positive: Callable[[Any], dict[str, Array]] | None = None
    jacobian: Callable[[Any, Any], Any] | None = None
    linearized: Callable[[Any, Any], Any] | None = None

    @staticmethod
    def of(
        method: Callable[..., Any], pattern: Pattern, t: Any, u: Array, matrix: Any
    ) -> "Resident":
        """`method` binds those of the renumbered problem.

        A constant `matrix` is in the inner order already, and then only the load is needed.
        """

        def in_shards(name: str, *arguments: Any, fill: float = 0.0) -> InShards | None:
            assert pattern.devices is not None
            found = method(name, *arguments)
            return found and InShards(found, pattern.devices, len(u), len(pattern.order), fill)

        if matrix is not None:
            jacobian = Partial(_constant, with_numbering(matrix, resident=True))
            return Resident(load=in_shards("load", t), jacobian=jacobian)
        matrices = method("jacobian", t, u), method("linearized", t, u)
        return Resident(in_shards("rhs", t, u), None, in_shards("positive", u, fill=1.0), *matrices)


def _constant(matrix: Any, t: Any, u: Any) -> Any:
    return matrix


def renumbered_problem(problem: Any) -> Any:
    """A copy with its operators, and its arrays with a row for each node, in the inner order."""
    count, order = len(problem.ops.mass), problem.ops.skew[0].pattern.order

    def is_whole(node: Any) -> bool:
        return type(node).__module__.startswith("jaxsbp.") and not isinstance(node, Problem)

    def renumbered(node: Any) -> Any:
        if eqx.is_array(node) and node.shape[:1] == (count,):
            return _rows(node, order)
        if isinstance(node, Operators):
            nodes, mass, metric = _once(
                _nodal, (node.nodes, node.mass, node._metric, order), node.mass
            )
            node = replaced(node, nodes=nodes, mass=mass, _metric=metric)
        return with_numbering(node, order=identity, rank=identity)

    identity = _once(_identity, order, order)
    return jax.tree.map(renumbered, problem, is_leaf=is_whole)


def _once(function: Callable[[Any], Any], arrays: Any, owner: Any) -> Any:
    """With the same arrays each time, a copy finds again what equations derive from operators."""
    return function(arrays) if is_traced(arrays) else remembered(function, arrays, owner)


def _identity(order: Any) -> Array:
    return on_device(np.arange(len(order), dtype=np.int32))


def _nodal(arrays: tuple[Any, ...]) -> Any:
    return on_device(jax.tree.map(lambda a: _rows(a, arrays[-1]), arrays[:-1]))


def _rows(array: Any, order: Any) -> Any:
    xp = namespace(array, order)
    return xp.asarray(array)[xp.asarray(order)[: len(array)]]


def check_shardable(
    name: str, rhs: Callable, resident: Callable, pattern: Pattern, t: Any, u: Any
) -> None:
    """Test a user's claim on one rough state. Under `jit` it is taken on trust."""
    if (known := concrete(u)) is None:
        return
    rough = on_device(
        known + ROUGHNESS * np.where(known == 0, 1.0, abs(known)) * random_field(u.shape)
    )
    found = from_shards(pattern, resident(t, to_shards(pattern, rough)), len(u))
    if (rates := concrete((rhs(t, rough), found))) is None:
        return
    # The rough state may lie where rhs is not defined, which must then be so in both numberings.
    scale = abs(rates[0]).max(where=np.isfinite(rates[0]), initial=0)
    if not np.allclose(rates[0], rates[1], rtol=0, atol=MAX_MISMATCH * scale, equal_nan=True):
        raise InputError(
            f"{name} says shardable = True, but its rhs changes when the nodes are renumbered. "
            "Keep each array of nodal values in a field, with a row for each node, and pick no "
            "node by its index. Or leave shardable out."
        )


def warn_of_whole_state(pattern: Pattern | None) -> None:
    warn_of_gathering(
        devices_in(pattern),
        "This problem's state is gathered at every product",
        "If it is a pytree whose rhs treats all nodes alike, give its class shardable = True.",
    )
