"""Results that are kept beside an array for as long as it lives, outside any pytree."""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

Result = TypeVar("Result")

# Arrays have no hash, so they go by `id`.
_NOTES: dict[int, dict[Any, Any]] = {}


def notes_on(owner: Any) -> dict[Any, Any]:
    """The owner's notes. They must not refer to it, or it would live for ever."""
    if id(owner) not in _NOTES:
        _NOTES[id(owner)] = {}
        weakref.finalize(owner, _NOTES.pop, id(owner), None)
    return _NOTES[id(owner)]


def remembered(function: Callable[[Any], Result], tree: Any, owner: Any) -> Result:
    """function(tree), computed once for these very arrays, and at once even under `jit`."""
    notes, arrays = notes_on(owner), list(filter(eqx.is_array, jax.tree.leaves(tree)))
    sources, result = notes.get(function, ([], None))
    if [id(source()) for source in sources] != list(map(id, arrays)):
        with jax.ensure_compile_time_eval():
            result = function(tree)
        notes[function] = list(map(weakref.ref, arrays)), result
    return result  # type: ignore[return-value]
