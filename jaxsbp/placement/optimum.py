"""The result of a search."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float


class _Fields(NamedTuple):
    nodes: Float[np.ndarray, "nodes dim"]
    params: Any
    history: Float[np.ndarray, " steps"]
    interrupted: bool


class Optimum(_Fields):
    """The best design that `optimize_nodes` or `optimize_shape` met.

    It unpacks into `nodes`, `params`, `history` and `interrupted`.

    Attributes:
        nodes: The nodes of that design, of shape (N, d).
        params: The domain's parameters there. It is None for `optimize_nodes`.
        history: The objective at the start and after each step.
        interrupted: Whether Ctrl-C ended the search.
        reason: Why it ended. "converged": it met its tolerance. "steps": it took all its steps.
            "interrupted": by Ctrl-C. "blocked": the designs ahead have no domain, no norm or no
            solution. "infeasible": it found no way to meet its constraints. "stalled": it found no
            way down.
        value: The objective at that design. Under constraints it need not be the least in
            `history`.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> def objective(ops):
        ...     return (ops.mass**2).sum()
        >>> best = sbp.optimize_nodes(objective, nodes, domain, degree=2, steps=2)
        >>> best.nodes.shape, best.history.shape, best.reason
        ((144, 2), (3,), 'steps')
    """

    # A copy by `_replace` has only the four fields.
    reason: str = "steps"
    _value: float | None = None

    def __new__(
        cls,
        nodes: Any,
        params: Any,
        history: Any,
        interrupted: bool,
        reason: str = "steps",
        value: float | None = None,
    ) -> Self:
        result = super().__new__(cls, nodes, params, history, interrupted)
        result.reason, result._value = reason, value
        return result

    @property
    def value(self) -> float:
        return float(np.min(self.history)) if self._value is None else self._value

    def __repr__(self) -> str:
        return (
            f"Optimum(first={self.history[0]:.4g}, best={self.value:.4g}, "
            f"steps={len(self.history) - 1}, reason={self.reason!r})"
        )
