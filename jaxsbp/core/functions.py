"""Checks of a user's function of one point, for the mistakes that JAX lets pass."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxsbp.core.padding import is_traced
from jaxsbp.errors import InputError

# What JAX raises for a function that does not fit its arguments.
TRACING_ERRORS = (TypeError, ValueError, IndexError)

# The primitives by which JAX prepares a constant index, in NumPy, which compiles nothing.
INDEX_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **_: a + b,
    "lt": lambda a, b, **_: a < b,
    "select_n": lambda which, *cases, **_: np.choose(which, cases),
    "convert_element_type": lambda a, new_dtype, **_: a.astype(new_dtype),
    "iota": lambda shape, dimension, **_: np.indices(shape)[dimension],
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "broadcast_in_dim": lambda a, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(a, [k for k in range(len(shape)) if k not in broadcast_dimensions]), shape
    ),
}


class Dependence(NamedTuple):
    """Whether a value depends on the point, and on which index beyond its coordinates, if any."""

    on_point: bool = False
    bad_index: int | None = None


def check_point_function(
    function: Callable[..., Any], name: str, call: str, dim: int, *more: Any
) -> Any:
    """Refuse a `function(x, *more)` that is not a real function of one point x of shape (dim,).

    `name` is the argument's name, and `call` is how it is called, such as "f(x, t)". The function
    is only traced. Returns the shapes and types of its result, as `jax.eval_shape` does.
    """
    try:
        program, result = _trace(function, (dim,), more)
    except InputError:
        raise
    except TRACING_ERRORS as error:
        cause = next(iter(str(error).splitlines()), type(error).__name__)
        raise InputError(
            f"{_diagnosis(function, name, call, dim, more, error)} Calling it gave: {cause}"
        ) from error
    inputs = [Dependence(on_point=k == 0) for k in range(len(program.in_avals))]
    if (index := _merged(_follow(program, inputs, dim)).bad_index) is not None:
        raise InputError(
            f"{name} reads x[{index}], a coordinate that a point in {dim}D lacks. "
            f"Write {call} for one point x of shape ({dim},)."
        )
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in jax.tree.leaves(result)):
        raise InputError(
            f"{name} returns complex values, and only real ones can be used. "
            f"Let {call} return the real or the imaginary part."
        )
    return result


def derivative_ignores(argument: int, function: Callable[[Any, Any], Any], a: Any, u: Any) -> bool:
    """Whether the program for the derivative of function(a, u) by u does not read a (0) or u (1).

    Samples could not prove that.
    """

    def product(a: Any, u: Any, v: Any) -> Any:
        return jax.jvp(lambda u: function(a, u), (u,), (v,))[1]

    def shapes(tree: Any, axis: int | None) -> Any:
        batch = (2,) * (axis == 0)
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(batch + np.shape(x), float), tree)

    axes = tuple(0 if k == argument else None for k in range(3))
    try:
        # `vmap` refuses to return as unbatched a result that depends on the batch.
        jax.eval_shape(jax.vmap(product, axes, None), *map(shapes, (a, u, u), axes))
    except (*TRACING_ERRORS, NotImplementedError):
        return False
    return True


def nested_programs(program: ClosedJaxpr | Jaxpr) -> Iterator[ClosedJaxpr | Jaxpr]:
    """A program and all those inside it, such as the bodies of its loops and of an inner `jit`."""
    yield program
    for equation in program.eqns:
        for inner in inner_programs(equation):
            yield from nested_programs(inner)


def inner_programs(equation: JaxprEqn) -> list[ClosedJaxpr | Jaxpr]:
    return [p for p in jax.tree.leaves(equation.params) if isinstance(p, ClosedJaxpr | Jaxpr)]


def _trace(
    function: Callable[..., Any], shape: tuple[int, ...], more: tuple[Any, ...]
) -> tuple[ClosedJaxpr, Any]:
    x = np.zeros(shape)
    try:
        # JAX caches a trace by the function's identity, which misses a change in what it reads.
        return jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(x, *more)
    except TypeError:
        if not more:
            raise
        # Only the point is sure to be traced: `math.sin(t)` serves at a concrete time.
        return jax.make_jaxpr(lambda x: function(x, *more), return_shape=True)(x)


def _diagnosis(
    function: Callable[..., Any],
    name: str,
    call: str,
    dim: int,
    more: tuple[Any, ...],
    error: Exception,
) -> str:
    """Why a function fails on one point, judged by the arguments that it does take."""

    def takes(*shape: int) -> bool:
        try:
            _trace(function, shape, more)
        except TRACING_ERRORS:
            return False
        return True

    remedy = f"Write {call} for one point x of shape ({dim},)"
    if isinstance(error, jax.errors.JAXTypeError):
        return (
            f"{name} cannot be traced by JAX. {remedy}, with jax.numpy in place of numpy or math, "
            "and with jnp.where in place of if, min and max."
        )
    if other := next((other for other in (1, 2, 3) if takes(other)), None):
        return f"{name} is written for {other} coordinates, and a point here has {dim}. {remedy}."
    # No product with a vector of coordinates can match the count of these points by chance.
    if takes(5, dim) or takes(dim, 5):
        return f"{name} is written for many points. {remedy}, with x[0] in place of x[:, 0]."
    return f"{name} must be a function {call} of one point that is written with jax.numpy."


def _follow(program: ClosedJaxpr | Jaxpr, inputs: Sequence[Any], dim: int) -> list[Any]:
    """A program's results, each as a NumPy array of constant indices or as its `Dependence`."""
    if isinstance(program, Jaxpr):
        program = ClosedJaxpr(program, [None] * len(program.constvars))
    jaxpr = program.jaxpr
    values = dict(zip(jaxpr.constvars, map(_constant, program.consts), strict=True))
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [_constant(a.val) if isinstance(a, Literal) else values[a] for a in atoms]

    for equation in jaxpr.eqns:
        results = _results(equation, read(equation.invars), dim)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _results(equation: JaxprEqn, operands: list[Any], dim: int) -> list[Any]:
    primitive, known = equation.primitive.name, [isinstance(o, np.ndarray) for o in operands]
    if primitive in INDEX_ARITHMETIC and all(known):
        return [np.asarray(INDEX_ARITHMETIC[primitive](*operands, **equation.params))]
    # `where(len(x) > 2, x[2], 0)` serves in every dimension.
    if primitive == "select_n" and known[0] and len(cases := np.unique(operands[0])) == 1:
        return [operands[1 + int(cases[0])]]
    if primitive == "cond" and known[0]:
        return _follow(equation.params["branches"][int(operands[0])], operands[1:], dim)
    inner = inner_programs(equation)
    if primitive == "jit":
        return _follow(inner[0], operands, dim)
    result = _merged(operands)
    if primitive in ("dynamic_slice", "gather") and _merged(operands[:1]).on_point:
        result = _merged([result, Dependence(True, _bad_index(equation, operands, dim))])
    for program in inner:
        count = len(getattr(program, "jaxpr", program).invars)
        result = _merged([result, *_follow(program, [Dependence(result.on_point)] * count, dim)])
    return [result] * len(equation.outvars)


def _bad_index(equation: JaxprEqn, operands: list[Any], dim: int) -> int | None:
    """A constant index beyond an axis of length `dim`, unless the user chose what that gives."""
    params, starts = equation.params, dict(enumerate(operands[1:]))
    if equation.primitive.name == "gather":
        modes, fill = jax.lax.GatherScatterMode, params["fill_value"]
        chosen = params["mode"] == modes.CLIP or (fill is not None and not np.isnan(fill))
        if chosen or not isinstance(starts[0], np.ndarray):
            return None
        axes = params["dimension_numbers"].start_index_map
        starts = {axis: operands[1][..., k] for k, axis in enumerate(axes)}
    for axis, start in starts.items():
        length = equation.invars[0].aval.shape[axis]  # type: ignore[attr-defined]
        if isinstance(start, np.ndarray) and length == dim and params["slice_sizes"][axis] == 1:
            for index in start[(start < 0) | (start >= dim)][:1]:
                # JAX has added the length to a negative index.
                return int(index if index > 0 else index - dim)
    return None


def _constant(value: Any) -> np.ndarray | Dependence:
    if value is None or is_traced(value):
        return Dependence()
    whole = any(jnp.issubdtype(jax.typeof(value).dtype, kind) for kind in (jnp.integer, jnp.bool))
    return np.asarray(value) if whole else Dependence()


def _merged(values: Sequence[Any]) -> Dependence:
    parts = [value for value in values if isinstance(value, Dependence)]
    indices = (part.bad_index for part in parts if part.bad_index is not None)
    return Dependence(any(part.on_point for part in parts), next(indices, None))
