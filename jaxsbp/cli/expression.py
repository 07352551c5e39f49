"""Level sets typed as arithmetic. The text is parsed and checked, and never run as Python."""

import ast
import math
import warnings
from collections.abc import Callable
from functools import reduce
from operator import and_, or_
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsbp.errors import InputError
from jaxsbp.geometry.primitives import LevelSet
from jaxsbp.geometry.shape import Shape

# Pages of arithmetic, and far less than would strain Python's parser or its stack.
MAX_LENGTH, MAX_DEPTH = 10_000, 150
# A whole exponent up to this one is a product, and so has a slope at a negative base.
MAX_INTEGER_POWER = 1000

CONSTANTS = {"pi": math.pi, "e": math.e}
# Each function's number of arguments, and its name in NumPy and JAX.
FUNCTIONS = (
    {name: (1, name) for name in ("sqrt", "exp", "log", "abs", "sin", "cos", "tan")}
    | {name: (1, name) for name in ("asin", "acos", "atan", "sinh", "cosh", "tanh")}
    | {"atan2": (2, "atan2"), "hypot": (2, "hypot"), "min": (2, "minimum"), "max": (2, "maximum")}
)
_OPERATORS = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide"}
_ALLOWED = f"Use numbers, x, y, z, pi, e, + - * / ^, brackets and {', '.join(FUNCTIONS)}."

# A constant, or a function of one point.
Term = float | Callable[[Any], Any]


def parse_level_set(text: str, dim: int) -> Shape:
    """The set where the expression is >= 0, or where its one comparison holds."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"The level set is longer than {MAX_LENGTH:,} characters. Shorten it.")
    source = " ".join(text.replace("^", "**").replace("\u2212", "-").split())
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source.replace("#", "?"), mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    except (SyntaxError, ValueError) as error:
        raise InputError(
            f"The level set {text!r:.80} is not arithmetic ({str(error).split(' (')[0][:60]}). "
            f"Write every product with *. {_ALLOWED}"
        ) from None
    layer: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH):
        layer = [child for node in layer for child in ast.iter_child_nodes(node)]
    if layer:
        raise _too_deep()
    match tree:
        case ast.Compare(left, [ast.Gt() | ast.GtE()], [right]):
            tree = ast.BinOp(left, ast.Sub(), right)
        case ast.Compare(left, [ast.Lt() | ast.LtE()], [right]):
            tree = ast.BinOp(right, ast.Sub(), left)
    if not callable(_term(tree, dim)):
        raise InputError("The level set is a constant. Write it in terms of x, y and z.")
    return _shape(tree, dim, [])


def _too_deep() -> InputError:
    return InputError(
        f"The level set nests more than {MAX_DEPTH} operations. Group long sums in brackets."
    )


def _shape(node: ast.expr, dim: int, outer: list[Callable[[ast.expr], ast.expr]]) -> Shape:
    """The outermost min, max and abs become set operations, so that their corners are exact.

    `outer` rebuilds the expression round the node, which only adds to it or changes its sign.
    """
    whole = reduce(lambda inner, wrap: wrap(inner), reversed(outer), node)
    match node:
        case ast.UnaryOp(ast.USub(), inner):
            return _shape(inner, dim, [*outer, _negated])
        case ast.BinOp(inner, ast.Add() | ast.Sub() as sign, b) if not callable(_term(b, dim)):
            return _shape(inner, dim, [*outer, lambda a: ast.BinOp(a, sign, b)])
        case ast.BinOp(a, ast.Add() | ast.Sub() as sign, inner) if not callable(_term(a, dim)):
            turn = [_negated] if isinstance(sign, ast.Sub) else []
            return _shape(inner, dim, [*outer, lambda b: ast.BinOp(a, ast.Add(), b), *turn])
        case ast.Call(ast.Name("min" | "max" | "abs" as name), parts) if all(
            callable(_term(part, dim)) for part in parts
        ):
            # Each abs doubles its argument, so only an innermost one is split.
            kinks = sum(isinstance(n, ast.Name) and n.id == "abs" for n in ast.walk(node))
            if name != "abs" or kinks == 1:
                parts = [parts[0], _negated(parts[0])] if name == "abs" else parts
                join = and_ if (name == "min") ^ (outer.count(_negated) % 2) else or_
                return reduce(join, (_shape(part, dim, outer) for part in parts))
    level = _term(whole, dim)
    assert callable(level)
    return LevelSet(level)


def _negated(node: ast.expr) -> ast.expr:
    return ast.UnaryOp(ast.USub(), node)


def _term(node: ast.expr, dim: int) -> Term:
    match node:
        case ast.Constant(int() | float() as value) if not isinstance(value, bool):
            return _applied("positive", math.inf if abs(value) > 1e308 else float(value))
        case ast.Name(name) if name in CONSTANTS:
            return CONSTANTS[name]
        case ast.Name("x" | "y" | "z" as name):
            if (axis := "xyz".index(name)) >= dim:
                raise InputError(f"The level set uses {name}, but the domain is {dim}D.")
            return lambda x: x[axis]
        case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, inner):
            name = "negative" if isinstance(sign, ast.USub) else "positive"
            return _applied(name, _term(inner, dim))
        case ast.BinOp(a, ast.Pow(), b):
            base, power = _term(a, dim), _term(b, dim)
            if callable(base) and isinstance(power, float) and _is_small_integer(power):
                return lambda x: base(x) ** int(power)
            return _applied("power", base, power)
        case ast.BinOp(a, sign, b) if type(sign) in _OPERATORS:
            return _applied(_OPERATORS[type(sign)], _term(a, dim), _term(b, dim))
        case ast.Call(ast.Name(name), arguments, []) if name in FUNCTIONS:
            (count, function), terms = FUNCTIONS[name], [_term(a, dim) for a in arguments]
            if name in ("min", "max") and count <= len(terms) <= MAX_DEPTH:
                return _applied(name, *terms)
            if len(terms) != count:
                raise InputError(f"{name} takes {count} argument(s), not {len(terms)}.")
            return _applied(function, *terms)
    part = ast.unparse(node) if isinstance(node, ast.Name | ast.Call) else type(node).__name__
    raise InputError(f"The level set may not hold {part!r:.60}. {_ALLOWED}")


def _is_small_integer(value: float) -> bool:
    return value.is_integer() and abs(value) <= MAX_INTEGER_POWER


def _applied(name: str, *terms: Term) -> Term:
    def apply(xp: Any, values: Any) -> Any:
        function = getattr(xp, name)
        return function(xp.array(values)) if name in ("min", "max") else function(*values)

    if any(map(callable, terms)):
        return lambda x: apply(jnp, [term(x) if callable(term) else term for term in terms])
    with np.errstate(all="ignore"):
        value = float(apply(np, terms))
    if not math.isfinite(value):
        raise InputError(f"A constant in the level set is {value}. Make every part of it finite.")
    return value
