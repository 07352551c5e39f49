"""Why a build failed, as arrays, so that the cause survives `jit` and `vmap`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsbp.core.checks import concrete, located
from jaxsbp.errors import InfeasibleNormError, InputError

REPLAN = "Call plan again on the present nodes and domain."
# The causes, in the order in which they are looked for.
CAUSES = (
    (InputError, "The shape has moved beyond what its plan covers, near {place}. " + REPLAN),
    (InputError, "Outlines of the shape cross where they did not in its plan. " + REPLAN),
    (
        InputError,
        "Node {index} at {place} is not finite or lies outside the domain. Move it inside, or "
        "remove it and call plan again.",
    ),
    (InputError, "The nodes have moved so that the stencil at {place} is singular. " + REPLAN),
    (
        InfeasibleNormError,
        "The plan gives no positive norm on these nodes: the weight of node {index} at {place} "
        "falls short. " + REPLAN,
    ),
)


class Status(NamedTuple):
    """`code` is 0 for success, and otherwise one more than the number of the cause."""

    code: Int[Array, ""]
    index: Int[Array, ""]  # type: ignore[assignment]
    place: Float[Array, " dim"]

    @staticmethod
    def first(*findings: tuple[int, Bool[Array, " n"], Float[Array, "n dim"]]) -> "Status":
        """From each cause's number, with the items that it marks and where they lie."""
        codes = jnp.array([cause + 1 for cause, _, _ in findings])
        failed = jnp.stack([marked.any() for _, marked, _ in findings])
        index = jnp.stack([marked.argmax() for _, marked, _ in findings])
        places = jnp.stack([where[k] for k, (_, _, where) in zip(index, findings, strict=True)])
        first = failed.argmax()
        return Status(codes[first] * failed.any(), index[first], places[first])

    def check(self) -> None:
        if (known := concrete(self)) is None:
            return
        for member in map(tuple, np.argwhere(known.code)[:1]):
            error, message = CAUSES[known.code[member] - 1]
            prefix = f"In member {', '.join(map(str, member))} of the batch: " if member else ""
            raise error(
                prefix
                + message.format(index=known.index[member], place=located(known.place[member]))
            )
