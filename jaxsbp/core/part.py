"""One part of a cloud, as its code on the host sees the others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsbp.core.padding import padded_size
from jaxsbp.core.shards import Halo, in_rounds


def end_to_end(trees: Sequence[Any]) -> Any:
    """One pytree with the rows of all."""
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *trees)


@dataclass(frozen=True)
class Part:
    """Part `index` of `count`. Every part must call the methods that gather in the same order."""

    index: int = 0
    count: int = 1
    devices: Mesh | None = None
    gather: Callable[[Any], list[Any]] = field(default=lambda value: [value])

    def rows(self, total: int) -> slice:
        """This part's even share of a list."""
        return slice(total * self.index // self.count, total * (self.index + 1) // self.count)

    def most(self, number: Any) -> Any:
        """The greatest of the parts' numbers."""
        return max(self.gather(number))

    def padded_size(self, size: float, floor: int = 8) -> int:
        """One padded size for the arrays of all parts."""
        return padded_size(self.most(size), floor)

    def joined(self, arrays: Any) -> Any:
        """The parts' arrays, or pytrees of them, laid end to end."""
        return end_to_end(self.gather(arrays))

    def halo(
        self, owners: np.ndarray, wanted: np.ndarray, place: Callable, start: int, idle: int = 0
    ) -> tuple[Halo, np.ndarray]:
        """The halo that holds the `wanted` rows of their `owners`, and where each lies in it.

        `owners` is sorted, and each finds its rows by `place`. It fills its messages up with the
        row `idle`. The halo follows `start` rows of the part's own.
        """
        ends = np.searchsorted(owners, np.arange(self.count + 1))
        requests = self.gather(np.split(wanted, ends[1:-1]))
        rounds = in_rounds(np.array([list(map(len, asked)) for asked in requests]).T)
        send, first = np.full(rounds[-1].last, idle, np.int32), np.zeros(self.count, int)
        for own in rounds:
            for sender, receiver in own.pairs:
                if sender == self.index:
                    rows = place(requests[receiver][sender])
                    send[own.first : own.first + len(rows)] = rows
                if receiver == self.index:
                    first[sender] = own.first
        assert self.devices is not None
        slots = start + first[owners] + np.arange(len(owners)) - ends[owners]
        return Halo(send, start, rounds, self.devices), slots

    def numbered(self, rows: np.ndarray, each: int) -> tuple[Halo | None, np.ndarray]:
        """Rows of an array of which every part has `each`, as numbers into its own and a halo."""
        if self.devices is None:
            return None, rows
        local = rows - self.index * each
        foreign = (local < 0) | (local >= each)
        wanted, inverse = np.unique(rows[foreign], return_inverse=True)
        halo, slots = self.halo(wanted // each, wanted, lambda rows: rows % each, each)
        local[foreign] = slots[inverse]
        return halo, local


ALONE = Part()
