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
        def lengthened(result: Array) -> Array:
            widths = [(0, self.size - self.count)] + [(0, 0)] * (result.ndim - 1)
            return shard(jnp.pad(result, widths, constant_values=self.fill), self.devices)

        given = (a[: self.count] if jnp.ndim(a) else a for a in arguments)
        return jax.tree.map(lengthened, self.method(*given))


class Resident(NamedTuple):
    """Those of a system's methods that a solver may need in shards."""

    rhs: Callable[[Any, Any], Array] | None = None
    load: Callable[[Any], Array] | None = None
    positive: Callable[[Any], dict[str, Array]] | None = None


def renumbered_problem(problem: Any) -> Any:
    """A copy with its operators, and its arrays with a row for each node, in the inner order."""
    ops = problem.ops
    count, order = len(ops.mass), ops.skew[0].pattern.order
    own = order, ops.nodes, ops.mass, ops._metric
    # With the same arrays each time, the copy finds again what equations derive from operators.
    identity, *nodal = (
        _renumbered(own) if is_traced(own) else remembered(_renumbered, own, ops.mass)
    )

    def is_whole(node: Any) -> bool:
        return type(node).__module__.startswith("jaxsbp.") and not isinstance(node, Problem)

    def renumbered(node: Any) -> Any:
        if isinstance(node, Operators):
            node = replaced(node, **dict(zip(("nodes", "mass", "_metric"), nodal, strict=True)))
        elif eqx.is_array(node) and node.shape[:1] == (count,):
            return _rows(node, order)
        return with_numbering(node, order=identity, rank=identity)

    return jax.tree.map(renumbered, problem, is_leaf=is_whole)


def _renumbered(arrays: tuple[Any, ...]) -> tuple[Any, ...]:
    order, *nodal = arrays
    return on_device(
        (np.arange(len(order), dtype=np.int32), *jax.tree.map(lambda a: _rows(a, order), nodal))
    )


def _rows(array: Any, order: Any) -> Any:
    xp = namespace(array, order)
    return xp.asarray(array)[xp.asarray(order)[: len(array)]]


def check_shardable(
    name: str, rhs: Callable, resident: Callable, pattern: Pattern, t: Any, u: Any
) -> None:
    """Test a user's claim on one rough state. Under `jit` it is taken on trust."""
    rhs, resident, t, u = jax.tree.map(_constant, (rhs, resident, t, u))
    if (known := concrete(u)) is None:
        return
    rough = on_device(
        known + ROUGHNESS * np.where(known == 0, 1.0, abs(known)) * random_field(u.shape)
    )
    found = from_shards(pattern, resident(t, to_shards(pattern, rough)), len(u))
    if (rates := concrete((rhs(t, rough), found))) is None:
        return
    if abs(rates[0] - rates[1]).max() > MAX_MISMATCH * abs(rates[0]).max():
        raise InputError(
            f"{name} says shardable = True, but its rhs changes when the nodes are renumbered. "
            "Keep each array of nodal values in a field, with a row for each node, and pick no "
            "node by its index. Or leave shardable out."
        )


def _constant(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf


def warn_of_whole_state(pattern: Pattern | None) -> None:
    warn_of_gathering(
        devices_in(pattern),
        "This problem's state is gathered at every product",
        "If it is a pytree whose rhs treats all nodes alike, give its class shardable = True.",
    )
