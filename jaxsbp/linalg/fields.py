"""Weights and norms for fields, which are arrays with a row for each node."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsbp.core.compilation import rowwise
from jaxsbp.core.padding import namespace


def per_node(weights: Any, u: Any) -> Any:
    """Nodal weights, shaped to multiply the field u."""
    return weights.reshape((-1,) + (1,) * (u.ndim - 1))


@rowwise
def row_sum(*fields: Any) -> Any:
    """The sum of fields, which compiles nothing for a new node count."""
    return sum(fields[1:], fields[0])


def weighted_norm(weights: Any, u: Any) -> Any:
    """√(uᵀWu) for W = diag(weights), over all components of u."""
    xp = namespace(weights, u)
    return xp.sqrt((per_node(xp.asarray(weights), u) * xp.asarray(u) ** 2).sum())


def random_field(shape: tuple[int, ...]) -> Float[np.ndarray, "..."]:
    """A field that holds every mode. It is the same at each call, so that results repeat."""
    return np.random.default_rng(0).standard_normal(shape)
