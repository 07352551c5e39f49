"""The device's half of work by parts. The devices may belong to several processes.

A sharded array is the arrays of all parts, which have one padded size, laid end to end. Inside
`by_parts` a function sees one part's arrays, whose indices count within that part. With no devices
there is one part, and everything here does nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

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
# The rows of a message are a multiple of this, which fills whole strips of a matrix.
MESSAGE_MULTIPLE = 16


def device_mesh(devices: Any) -> Mesh | None:
    """The devices of a mesh or a list, along one axis. The only device needs no mesh."""
    if devices is None:
        return None
    flat = np.ravel(devices.devices if isinstance(devices, Mesh) else devices)
    known = all(isinstance(device, jax.Device) for device in flat) and len(set(flat)) == len(flat)
    if not (known and any(device.process_index == jax.process_index() for device in flat)):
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


class Round(NamedTuple):
    """Pairs of a sender and a receiver, none of them twice, and the `rows` of the halo."""

    pairs: tuple[tuple[int, int], ...]
    first: int
    last: int

    @property
    def rows(self) -> slice:
        return slice(self.first, self.last)


class Halo(eqx.Module):
    """The rows of other parts that a part needs, which follow its own from `start`.

    They travel in `rounds` between neighbours, and `send` lists what a part gives in each. All
    methods but `numbers` work within a part.
    """

    send: Int[Any, " halo"]
    start: int = eqx.field(static=True)
    rounds: tuple[Round, ...] = eqx.field(static=True)
    devices: Mesh = eqx.field(static=True)

    @property
    def end(self) -> int:
        return self.start + self.rounds[-1].last

    def received(self, own: Array) -> Array:
        sent = own[self.send]
        return jnp.concatenate([jax.lax.ppermute(sent[r.rows], AXIS, r.pairs) for r in self.rounds])

    def returned(self, own: Array, halo: Array) -> Array:
        """The part's rows, plus what the others hold for them in their halos."""
        back = (
            jax.lax.ppermute(halo[r.rows], AXIS, [p[::-1] for p in r.pairs]) for r in self.rounds
        )
        return own.at[self.send].add(jnp.concatenate(list(back)))

    def numbers(self, xp: Any) -> Int[Any, "devices end"]:
        """For each part, where its rows and its halo lie in an array with `start` rows of each."""
        parts = np.arange(self.devices.size, dtype=np.int32)
        first = self.start * parts[:, None]
        sent, columns = (
            self.send.reshape(len(parts), -1) + first,
            [first + xp.arange(self.start, dtype=np.int32)],
        )
        for own in self.rounds:
            senders = {receiver: sender for sender, receiver in own.pairs}
            columns.append(sent[np.array([senders.get(k, k) for k in parts]), own.rows])
        return xp.concatenate(columns, axis=1)


def in_rounds(counts: Int[np.ndarray, "senders receivers"]) -> tuple[Round, ...]:
    """Messages of these lengths, longest first, each in the first round that has room for it."""
    rounds: list[dict[int, int]] = []
    for message in np.argsort(-counts, axis=None, kind="stable")[: np.count_nonzero(counts) or 1]:
        sender, receiver = divmod(int(message), len(counts))
        free = (pairs for pairs in rounds if sender not in pairs and receiver not in pairs.values())
        if (pairs := next(free, None)) is None:
            rounds.append(pairs := {})
        pairs[sender] = receiver
    longest = (max(counts[pair] for pair in pairs.items()) for pairs in rounds)
    ends = np.cumsum(
        [0, *(MESSAGE_MULTIPLE * (n // MESSAGE_MULTIPLE + 1) for n in longest)]
    ).tolist()
    return tuple(Round(tuple(sorted(p.items())), *ends[k : k + 2]) for k, p in enumerate(rounds))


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
