"""The options of `plan`, and their checks."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from jaxsbp.construction.memory import check_memory
from jaxsbp.core.checks import as_floats, concrete, whole_number
from jaxsbp.core.padding import is_traced
from jaxsbp.errors import InputError
from jaxsbp.geometry.host import TRACED_ADVICE

MAX_DEGREE = 4


@dataclass(frozen=True)
class Options:
    """As `plan` documents them. `overallocate` pads a cloud that will be planned many times."""

    degree: int
    stencil: str = "wide"
    norm: str = "barrier"
    min_weight: Any = None
    cut_size: float | None = None
    max_memory: float | None = None
    devices: Any = None
    overallocate: bool = False

    def checked(self, count: int, dim: int, share: float = 1.0) -> "Options":
        """For `count` nodes, with one `min_weight` for each. This process has a `share` of them."""
        degree = whole_number(self.degree, "degree", 1, MAX_DEGREE)
        _check_choice(self.stencil, "stencil", "wide", "paper")
        _check_choice(self.norm, "norm", "barrier", "lp", "unconstrained")
        limit, bound, size = self.max_memory, self.min_weight, self.cut_size
        if limit is not None and not (isinstance(limit, Real) and limit > 0):
            raise InputError(f"max_memory must be a positive number of bytes, not {limit!r:.60}.")
        check_memory(count, dim, degree, limit, share)
        if bound is not None:
            if self.norm == "unconstrained":
                raise InputError('norm="unconstrained" has no bound. Leave out min_weight.')
            if is_traced(bound):
                raise InputError(
                    "min_weight is traced, but a plan holds it as a constant, which has no "
                    "derivative. Give plan a concrete min_weight."
                )
            bound = np.broadcast_to(checked_positive(bound, "min_weight", (count,)), count)
        size = None if size is None else float(checked_positive(size, "cut_size", ()))
        return replace(self, degree=degree, min_weight=bound, cut_size=size)


def _check_choice(value: Any, name: str, *choices: str) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r:.60}.")


def checked_positive(value: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if (array := concrete(as_floats(value, name))) is None:
        raise InputError(TRACED_ADVICE)
    if array.shape not in ((), shape) or (array <= 0).any():
        each = ", or one for each node" if shape else ""
        raise InputError(f"{name} must be one positive number{each}, not {value!r:.60}.")
    return array
