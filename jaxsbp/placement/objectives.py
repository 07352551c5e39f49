"""What the optimisers minimise: a scalar function of the operators."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import as_floats
from jaxsbp.core.compilation import kernel
from jaxsbp.errors import InputError

Objective = Callable[[Operators], Any]

NOT_FINITE = (
    "The objective or its gradient is not finite. Look for a solve that fails, or a root or a "
    "logarithm of a negative number."
)


def compiled(objective: Objective) -> Callable[[Operators], Float[Array, ""]]:
    """The objective as a kernel, with a check of what it returns."""
    scalar, arrays = _checked(objective)
    return partial(kernel()(scalar), arrays)


def with_gradient(objective: Objective) -> Callable[[Any, Any], tuple[Float[Array, ""], Any]]:
    """One kernel from two parts of the operators to the objective and its gradient by the first.

    The pullback of a plain kernel would repeat the objective's solves.
    """
    scalar, arrays = _checked(objective)

    @kernel()
    def value_and_gradient(arrays: Any, varied: Any, fixed: Any) -> tuple[Array, Any]:
        return jax.value_and_grad(lambda part: scalar(arrays, eqx.combine(part, fixed)))(varied)

    return partial(value_and_gradient, arrays)


def _checked(objective: Objective) -> tuple[Callable[[Any, Operators], Array], Any]:
    """A new function, which shares no stale kernel, and the objective's arrays that it takes."""
    # Those go in as arguments, since constants compile slowly.
    arrays, rest = eqx.partition(objective, eqx.is_array)

    def scalar(arrays: Any, ops: Operators) -> Array:
        return evaluated(eqx.combine(arrays, rest), ops)

    return scalar, arrays


def evaluated(function: Objective, ops: Operators, name: str = "objective") -> Array:
    """Any real array for a constraint, and otherwise a real scalar."""
    if not callable(function):
        raise InputError(f"{name} must be a function of the operators, not {function!r:.60}.")
    try:
        value = function(ops)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"The {name} cannot be traced by JAX. Write it with jax.numpy in place of numpy or "
            "float, and with jnp.where in place of if."
        ) from error
    if name.endswith("equality"):
        return jnp.asarray(as_floats(value, f"The result of {name}", finite=False))
    if not (isinstance(value, jax.Array | float) and jnp.ndim(value) == 0) or not (
        jnp.issubdtype(jnp.result_type(value), jnp.floating)
    ):
        raise InputError(
            f"The {name} must return a real scalar, not {value!r:.60}. Reduce a field with "
            "ops.integrate or ops.l2_error."
        )
    return jnp.asarray(value, float)


def finite(tree: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def check_finite(value: Any, gradient: Any, name: str = "objective") -> None:
    if not finite(value):
        raise InputError(
            f"The {name} is {value} on the given nodes and domain. Call it on operators(nodes, "
            "domain, degree=...) to see why: there, a solver that fails raises."
        )
    if not finite(gradient):
        raise InputError(
            f"The {name}'s gradient is not finite on the given nodes and domain. Look for a "
            "square root or a norm of zero, also in the unused branch of a jnp.where."
        )
