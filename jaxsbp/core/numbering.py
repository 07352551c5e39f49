"""How a field passes between the user's order, in which it is whole, and the parts."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int

from jaxsbp.core.compilation import kernel
from jaxsbp.core.modules import replaced
from jaxsbp.core.padding import AnyArray, namespace, pad, trim
from jaxsbp.core.shards import Halo, by_parts, devices_of, from_halo, replicate, shard, with_halo


class Numbering(eqx.Module):
    """The inner order, which keeps neighbours together in memory. A part is a run of it.

    Attributes:
        order: The user's index of each node of the inner order. Padding nodes come last.
        rank: The inverse of `order`.
        halo: What the parts exchange, if there are parts.
        resident: Whether fields come and go in the inner order, and so stay in their shards.
    """

    order: Int[AnyArray, " nodes"]
    rank: Int[AnyArray, " nodes"]
    halo: Halo | None = eqx.field(default=None, kw_only=True)
    resident: bool = eqx.field(default=False, kw_only=True, static=True)

    @property
    def devices(self) -> Mesh | None:
        return devices_of(self.halo)

    def to_inner_order(self, u: Array) -> Array:
        return shard(u if self.resident else u[self.order], self.devices)

    def to_user_order(self, u: Array) -> Array:
        return (
            u if self.resident else replicate(replicate(u, self.devices)[self.rank], self.devices)
        )

    def whole(self, values: Any) -> Any:
        """Values at the parts' quadrature points, as the user gets them."""
        return values if self.resident else replicate(values, self.devices)

    def in_user_numbers(self, nodes: Int[AnyArray, "rows ..."]) -> Int[AnyArray, "rows ..."]:
        """The nodes that the parts list by their own numbers. All arrays must be whole."""
        assert self.halo is not None
        return self.order[renumbered(self.halo.numbers(namespace(self, nodes)), nodes)]


_to_inner_order, _to_user_order = map(kernel(), (Numbering.to_inner_order, Numbering.to_user_order))


def to_shards(numbering: Numbering, u: Any) -> Array:
    """A field in the inner order, padded with zeros."""
    return _to_inner_order(numbering, pad(u, len(numbering.order)))


def from_shards(numbering: Numbering, u: Any, count: int) -> Array:
    """The first `count` rows of such a field in the user's order, whole in every process."""
    return trim(_to_user_order(numbering, u), count)


def renumbered(numbers: Int[AnyArray, "parts size"], local: AnyArray) -> AnyArray:
    """The indices of all parts, each looked up in its own part's `numbers`."""
    rows = local.reshape(len(numbers), -1)
    return namespace(numbers, local).take_along_axis(numbers, rows, 1).reshape(local.shape)


def shifted(local: AnyArray, parts: int, each: Any) -> AnyArray:
    """The indices of all parts, into an array of which every part has `each` rows."""
    first = np.arange(parts, dtype=np.int32).repeat(len(local) // parts)
    return local + each * first.reshape(-1, *(1,) * (local.ndim - 1))


def devices_in(numbering: Numbering | None) -> Mesh | None:
    return None if numbering is None else numbering.devices


def spread(numbering: Numbering | None, u: AnyArray) -> Array:
    """A field at each part's nodes and halo. One part alone uses the user's numbers."""
    if numbering is None:
        return u
    return with_halo(numbering.halo, numbering.to_inner_order(pad(u, len(numbering.order))))


def collected(numbering: Numbering | None, local: Array, count: int) -> Array:
    """The transpose of `spread`: the sum of what the parts have for each of `count` nodes."""
    if numbering is None:
        return local
    return trim(numbering.to_user_order(from_halo(numbering.halo, local)), count)


def by_nodes(
    numbering: Numbering | None, function: Callable[..., Array], *trees: Any, fields: Any
) -> Array:
    """The sum over the parts of `function(*trees, *fields)`, which maps fields to a field."""
    local = (spread(numbering, u) for u in fields)
    return collected(
        numbering, by_parts(devices_in(numbering), function, *trees, *local), len(fields[0])
    )


def with_order(tree: Any, order: Int[np.ndarray, " nodes"], size: int) -> Any:
    """The pytree with this order in each `Numbering`. Being whole, it is no array of a part."""
    order = np.concatenate([order, np.arange(len(order), size)]).astype(np.int32)
    rank = np.empty_like(order)
    rank[order] = np.arange(size)
    return with_numbering(tree, order=jax.device_put(order), rank=jax.device_put(rank))


def with_numbering(tree: Any, **fields: Any) -> Any:
    """The pytree with these fields in each `Numbering`."""

    def is_numbering(node: Any) -> bool:
        return isinstance(node, Numbering)

    return jax.tree.map(
        lambda node: replaced(node, **fields) if is_numbering(node) else node,
        tree,
        is_leaf=is_numbering,
    )
