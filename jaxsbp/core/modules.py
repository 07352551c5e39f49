"""Copies of frozen modules."""

from typing import Any, TypeVar

Module = TypeVar("Module")


def replaced(module: Module, **fields: Any) -> Module:
    """A copy with other fields, which may be static. Its constructor does not run."""
    # Equinox keeps a module from `copy.copy` alive for ever, as one not yet initialised.
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **fields)
    return copy
