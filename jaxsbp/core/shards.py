"""Work and rows divided among several devices, which may belong to several processes."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from jaxsbp.core.padding import AnyArray
from jaxsbp.errors import InputError

AXIS = "shards"
SHARDED = PartitionSpec(AXIS)
REPLICATED = PartitionSpec()
# Every padded size, in tiles and in block rows, is a multiple of this.
MAX_DEVICES = 64


class Halo(eqx.Module):
    """Device s sends its block rows `send[s, t]` to device t.

    `rows` number a device's own block rows. `columns` number those, and then all that it receives.
    """

    send: Int[AnyArray, "devices devices halo"]
    rows: Int[AnyArray, " strips"]
    columns: Int[AnyArray, "strips strip"]
    devices: Mesh = eqx.field(static=True)


def device_mesh(devices: Any) -> Mesh | None:
    """The devices of a mesh or a list, along one axis."""
    if devices is None:
        return None
    flat = np.ravel(devices.devices if isinstance(devices, Mesh) else devices)
    known = all(isinstance(device, jax.Device) for device in flat) and len(set(flat)) == len(flat)
    if not (known and len(flat) and MAX_DEVICES % len(flat) == 0):
        raise InputError(
            f"devices must be a mesh or a list of 1, 2, 4, ... or {MAX_DEVICES} distinct devices, "
            f"such as jax.devices(), not {devices!r:.60}."
        )
    return Mesh(flat, (AXIS,))


def in_shards(function: Callable[..., Any], devices: Mesh | None, shared: Any, *arrays: Any) -> Any:
    """`function(shared, *arrays)`, on each device's share of the rows of arrays and result."""
    if devices is not None:
        specs = REPLICATED, *(SHARDED,) * len(arrays)
        function = jax.shard_map(
            function, mesh=devices, in_specs=specs, out_specs=SHARDED, check_vma=False
        )
    return function(shared, *arrays)


def shard(tree: Any, devices: Mesh | None) -> Any:
    """The arrays, with their rows divided among the devices."""
    return tree if devices is None else _placed(tree, NamedSharding(devices, SHARDED))


def replicate(tree: Any, devices: Mesh | None) -> Any:
    """The arrays, whole on every device, so that every process can read them."""
    return tree if devices is None else _placed(tree, NamedSharding(devices, REPLICATED))


def gathered(array: Any, devices: Mesh | None) -> np.ndarray:
    """An array on the host. One that is there already meets no JAX, so a callback may use this."""
    return array if isinstance(array, np.ndarray) else np.asarray(replicate(array, devices))


_placed = jax.jit(jax.lax.with_sharding_constraint, static_argnums=1)


def with_halo(own: Array, send: Int[Array, "1 devices halo"]) -> Array:
    """Inside `in_shards`: a device's block rows, followed by those that the others send it."""
    received = jax.lax.all_to_all(own[send[0]], AXIS, 0, 0)
    return jnp.concatenate([own, received.reshape(-1, *own.shape[1:])])


def make_halo(rows: np.ndarray, columns: np.ndarray, used: np.ndarray, devices: Mesh) -> Halo:
    """From a pattern with as many rows and strips on each device. `used` marks its real blocks."""
    count = devices.size
    each = (rows.max() + 1) // count
    reader, owner = np.broadcast_to(rows[:, None] // each, columns.shape), columns // each
    foreign = used & (owner != reader)
    wanted, slot = np.unique(
        (count * owner + reader)[foreign] * np.int64(each) + columns[foreign] % each,
        return_inverse=True,
    )
    pair = wanted // each
    place = np.arange(len(pair)) - np.searchsorted(pair, pair)
    send = np.zeros((count * count, place.max(initial=0) + 1), np.int32)
    send[pair, place] = wanted % each
    local = (columns % each * used).astype(np.int32)
    local[foreign] = each + owner[foreign] * send.shape[1] + place[slot]
    return Halo(send.reshape(count, count, -1), (rows % each).astype(np.int32), local, devices)
