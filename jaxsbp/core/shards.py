"""The device's half of work by parts. The devices may belong to several processes.

A sharded array is the arrays of all parts, which have one padded size, laid end to end. Inside
`by_parts` a function sees one part's arrays, whose indices count within that part. With no devices
there is one part, and everything here does nothing.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from jaxsbp.errors import GatherWarning, InputError, warn

AXIS = "shards"
SHARDED = PartitionSpec(AXIS)
REPLICATED = PartitionSpec()


def device_mesh(devices: Any) -> Mesh | None:
    """The devices of a mesh or a list, along one axis. The only device needs no mesh."""
    if devices is None:
        return None
    flat = np.ravel(devices.devices if isinstance(devices, Mesh) else devices)
    known = all(isinstance(device, jax.Device) for device in flat) and len(set(flat)) == len(flat)
    if not (
        known and set(flat) & set(jax.local_devices(backend=flat[0].platform) if len(flat) else ())
    ):
        raise InputError(
            "devices must be a mesh or a list of distinct devices, with one of this process among "
            f"them, such as jax.devices(), not {devices!r:.60}."
        )
    return None if list(flat) == jax.local_devices()[:1] else Mesh(flat, (AXIS,))


def by_parts(
    devices: Mesh | None, function: Callable[..., Any], *trees: Any, shared: Any = ()
) -> Any:
    """`function(*trees, *shared)` on each part's rows of the trees and of the result."""
    if devices is None or AXIS in jax.sharding.get_abstract_mesh().manual_axes:
        return function(*trees, *shared)
    arrays, rest = eqx.partition((trees, shared), eqx.is_array)

    def one_part(*arrays: Any) -> Any:
        trees, shared = eqx.combine(arrays, rest)
        return function(*trees, *shared)

    specs: dict[str, Any] = {"in_specs": (SHARDED, REPLICATED), "out_specs": SHARDED}
    return jax.shard_map(one_part, mesh=devices, check_vma=False, **specs)(*arrays)


def shard(tree: Any, devices: Mesh | None) -> Any:
    """The arrays, with their rows divided among the devices."""
    return tree if devices is None else _placed(tree, NamedSharding(devices, SHARDED))


def replicate(tree: Any, devices: Mesh | None) -> Any:
    """The arrays, whole on every device, so that every process can read them."""
    return tree if devices is None else _placed(tree, NamedSharding(devices, REPLICATED))


_placed = jax.jit(jax.lax.with_sharding_constraint, static_argnums=1)


def gathered(array: Any) -> np.ndarray:
    """An array on the host. One that is there already meets no JAX, so a callback may use this."""
    if isinstance(array, Array) and not (array.is_fully_addressable or array.is_fully_replicated):
        with jax.ensure_compile_time_eval():
            array = _placed(array, NamedSharding(array.sharding.mesh, REPLICATED))  # type: ignore[attr-defined]
    return np.asarray(array)


def warn_of_gathering(devices: Mesh | None, cause: str, remedy: str) -> None:
    if devices is not None and devices.size > 1:
        warn(
            f"{cause}, so its memory does not fall with the {devices.size} parts. {remedy}",
            GatherWarning,
        )


class Halo(eqx.Module):
    """The rows of other parts that a part needs, which follow its own from `start`.

    Part s sends its rows `send[s, t]` to part t. All methods but `numbers` work within a part.
    """

    send: Int[Any, "devices*devices width"]
    start: int = eqx.field(static=True)
    devices: Mesh = eqx.field(static=True)

    @property
    def end(self) -> int:
        return self.start + self.devices.size * self.send.shape[-1]

    def received(self, own: Array) -> Array:
        return jax.lax.all_to_all(own[self.send], AXIS, 0, 0).reshape(-1, *own.shape[1:])

    def returned(self, own: Array, halo: Array) -> Array:
        """The part's rows, plus what the others hold for them in their halos."""
        halo = halo.reshape(*self.send.shape, *halo.shape[1:])
        return own.at[self.send].add(jax.lax.all_to_all(halo, AXIS, 0, 0))

    def numbers(self, xp: Any) -> Int[Any, "devices end"]:
        """For each part, where its rows and its halo lie in an array with `start` rows of each."""
        count = self.devices.size
        first = self.start * np.arange(count, dtype=np.int32)[:, None]
        sent = (self.send.reshape(count, count, -1) + first[..., None]).swapaxes(0, 1)
        own = first + xp.arange(self.start, dtype=np.int32)
        return xp.concatenate([own, sent.reshape(count, -1)], axis=1)


def devices_of(halo: Halo | None) -> Mesh | None:
    return None if halo is None else halo.devices


def with_halo(halo: Halo | None, own: Array) -> Array:
    """Each part's rows, followed by its halo."""
    if halo is None:
        return own
    return by_parts(halo.devices, lambda h, a: jnp.concatenate([a, h.received(a)]), halo, own)


def from_halo(halo: Halo | None, local: Array) -> Array:
    """The transpose of `with_halo`, which adds each halo to the rows that it stands for."""
    if halo is None:
        return local
    return by_parts(halo.devices, lambda h, a: h.returned(a[: h.start], a[h.start :]), halo, local)
