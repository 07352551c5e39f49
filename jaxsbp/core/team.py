"""The host's half of work by parts. Each device has one part, and a process works on its own.

Code for a part is written as if it were alone, and meets the others only in `gather`. The values
travel by JAX's collectives. A process with several devices gives each of its parts a thread.
"""

import hashlib
import pickle
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from jaxsbp.core.padding import padded
from jaxsbp.core.part import ALONE, Part, end_to_end
from jaxsbp.core.shards import SHARDED, replicate, shard
from jaxsbp.errors import InputError

# The bytes of a first message, which hold a size or a flag whole. Longer values take a second.
SHORT_MESSAGE = 256

Result = TypeVar("Result")


class _Failed(BaseException):
    """All parts know of this error, and so none waits for another."""

    def __init__(self, error: BaseException) -> None:
        self.error = error


class Team:
    """The `parts` of this process. With no `devices`, one part is the whole.

    `process` is this process as one part among the processes. It gathers outside `each`, so it
    serves work that cannot fail in one process alone.
    """

    def __init__(self, devices: Mesh | None = None) -> None:
        self.devices, self.parts, self.size, self.process = devices, [ALONE], 1, ALONE
        if devices is not None:
            self.size, here = devices.size, set(devices.local_devices)
            mine = [k for k, device in enumerate(devices.devices) if device in here]
            self.parts = [Part(k, self.size, devices, self._gather_for(k)) for k in mine]
            self._posted: dict[int, Any] = {}
            self._meeting = threading.Barrier(len(mine), self._deliver)
            firsts = np.unique([d.process_index for d in devices.devices], return_index=True)[1]
            if len(firsts) > 1:
                gather = partial(self._gather_once, firsts)
                self.process = Part(firsts.tolist().index(mine[0]), len(firsts), None, gather)

    def each(self, function: Callable[..., Result], *lists: Sequence[Any]) -> list[Result]:
        """`function(part, *items)` for each part. An error in one is raised in every process."""
        if self.devices is None:
            return [function(ALONE, *(items[0] for items in lists))]
        x64 = jax.config.read("jax_enable_x64")

        def run(part: Part, *items: Any) -> Result:
            with jax.enable_x64(x64):
                try:
                    result = function(part, *items)
                except Exception as error:
                    self._meet(part.index, error, None)
                    raise
                part.gather(None)
            return result

        try:
            if len(self.parts) == 1:
                return list(map(run, self.parts, *lists))
            with ThreadPoolExecutor(len(self.parts)) as pool:
                return list(pool.map(run, self.parts, *lists))
        except _Failed as failed:
            raise failed.error from failed.error.__cause__

    def together(self, function: Callable[[], Result]) -> Result:
        """`function()`, once in each process. An error in one is raised in all."""
        result, error = None, None
        try:
            result = function()
        except Exception as found:
            error = found

        def report(_: Part) -> None:
            if error is not None:
                raise error

        self.each(report)
        return result  # type: ignore[return-value]

    def check_same(self, name: str, tree: Any) -> None:
        """Refuse concrete values that differ between the processes."""
        if len(self.parts) == self.size:
            return
        digest = hashlib.sha256()
        for leaf in jax.tree.leaves(tree):
            digest.update(np.asarray(leaf).tobytes())
        digests = self.gather([digest.digest()] * len(self.parts))
        for part in np.flatnonzero([other != digests[0] for other in digests])[:1]:
            assert self.devices is not None
            first, other = (device.process_index for device in self.devices.devices[[0, part]])
            raise InputError(
                f"Processes {first} and {other} differ in {name}. Give every process the same "
                "values, and a seed to whatever is random."
            )

    def gather(self, values: Sequence[Any]) -> list[Any]:
        """The values of all parts, from those of this process."""
        return self.each(lambda part, value: part.gather(value), values)[0]

    def joined(self, trees: Sequence[Any]) -> Any:
        """The arrays of all parts laid end to end, from those of this process."""
        return end_to_end(self.gather(trees))

    def divided(self, function: Callable[[slice], Any], total: int) -> Any:
        """`function` of all the rows of a list, of which each part computes a share."""
        return end_to_end(self.each(lambda part: part.gather(function(part.rows(total))))[0])

    def by_rows(self, function: Callable[..., Any], *arrays: np.ndarray) -> Any:
        """`function(*arrays)`, of whose rows each part takes a share."""
        return self.divided(lambda rows: function(*(a[rows] for a in arrays)), len(arrays[0]))

    def put(self, trees: Sequence[Any]) -> Any:
        """One pytree on the devices, whose arrays are those of the parts laid end to end."""
        if self.devices is None:
            return jax.device_put(trees[0])
        sharding, known = NamedSharding(self.devices, SHARDED), {}
        places = self.devices.devices[[part.index for part in self.parts]]

        def one_array(*arrays: Any) -> jax.Array:
            if (key := tuple(map(id, arrays))) not in known:
                shards = list(map(jax.device_put, map(np.asarray, arrays), places))
                shape = self.size * len(shards[0]), *shards[0].shape[1:]
                known[key] = jax.make_array_from_single_device_arrays(shape, sharding, shards)
            return known[key]

        with jax.ensure_compile_time_eval():
            return jax.tree.map(one_array, *trees)

    def get(self, tree: Any) -> list[Any]:
        """Each part's rows of such a pytree, on the host."""
        if self.devices is None:
            return [jax.device_get(tree)]
        devices, sharding = self.devices, NamedSharding(self.devices, SHARDED)

        def in_shards(array: jax.Array) -> jax.Array:
            with jax.ensure_compile_time_eval():
                ready = array.sharding.is_equivalent_to(sharding, array.ndim)
                return array if ready else shard(array, devices)

        def rows_of(part: Part) -> Any:
            def own(array: jax.Array) -> np.ndarray:
                pieces = {piece.device: piece.data for piece in array.addressable_shards}
                return np.asarray(pieces[devices.devices[part.index]])

            return jax.tree.map(own, tree)

        tree = jax.tree.map(in_shards, tree)
        return list(map(rows_of, self.parts))

    def _gather_for(self, index: int) -> Callable[[Any], list[Any]]:
        return lambda value: self._meet(index, None, value)

    def _gather_once(self, firsts: np.ndarray, value: Any) -> list[Any]:
        """One value from each process, which the first of its parts sends."""
        self._posted = {part.index: (None, None) for part in self.parts}
        self._posted[self.parts[0].index] = None, value
        self._deliver()
        errors, values = zip(*self._delivered, strict=True)
        for found in filter(None, errors):
            raise found
        return [values[first] for first in firsts]

    def _meet(self, index: int, error: Exception | None, value: Any) -> list[Any]:
        self._posted[index] = error, value
        self._meeting.wait()
        errors, values = zip(*self._delivered, strict=True)
        for found in filter(None, errors):
            raise _Failed(found)
        return list(values)

    def _deliver(self) -> None:
        posted, self._posted = self._posted, {}
        try:
            if len(posted) < self.size:
                messages = self._exchange([_pickled(*posted[part.index]) for part in self.parts])
                posted = {k: posted.get(k) or pickle.loads(m.data) for k, m in enumerate(messages)}
            self._delivered = [posted[k] for k in range(self.size)]
        except Exception as error:
            lost = RuntimeError(
                "Another process has stopped, or cannot be reached. See its log, and start all "
                f"processes again from their last checkpoint. JAX says: {error!s:.200}"
            )
            self._delivered = [(lost, None)]

    def _exchange(self, messages: list[bytes]) -> list[np.ndarray]:
        """Every part's bytes. Each message starts with its length."""
        framed = [np.frombuffer(len(m).to_bytes(8, "little") + m, np.uint8) for m in messages]
        size = SHORT_MESSAGE
        while True:
            sent = self.put([padded(message[:size], size)[None] for message in framed])
            with jax.ensure_compile_time_eval():
                received = np.asarray(replicate(sent, self.devices))
            ends = [8 + int.from_bytes(row[:8], "little") for row in received]
            if max(ends) <= size:
                return [row[8:end] for row, end in zip(received, ends, strict=True)]
            size = 1 << (max(ends) - 1).bit_length()


WHOLE = Team()


def _pickled(error: Exception | None, value: Any) -> bytes:
    """An error that would not unpickle travels as its text."""
    if error is None:
        return pickle.dumps((None, value))
    with suppress(Exception):
        pickle.loads(message := pickle.dumps((error, None)))
        return message
    return pickle.dumps((RuntimeError(f"{type(error).__name__}: {error}"), None))
