"""A domain as a formula of set operations on numbered operands."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np


class Formula(NamedTuple):
    """`operation` is "and", "or" or "not". An integer part is the number of an operand."""

    operation: str
    parts: tuple["Formula | int", ...]


def evaluate(formula: Formula | int, levels: Any, xp: Any = np) -> Any:
    """The level of the domain from those of its operands, which lie along the last axis.

    On signs this is three-valued logic, with 1 inside, -1 outside and 0 unknown.
    """
    if isinstance(formula, int):
        return levels[..., formula]
    parts = [evaluate(part, levels, xp) for part in formula.parts]
    if formula.operation == "not":
        return -parts[0]
    return reduce(xp.minimum if formula.operation == "and" else xp.maximum, parts)


def deciding(formula: Formula, signs: np.ndarray) -> np.ndarray:
    """Which operands are unknown, and not overruled by known ones."""
    result = np.zeros(signs.shape, bool)

    def descend(part: Formula | int, undecided: Any) -> None:
        undecided = undecided & (evaluate(part, signs) == 0)
        if isinstance(part, int):
            result[..., part] = undecided
        elif undecided.any():
            for inner in part.parts:
                descend(inner, undecided)

    descend(formula, True)
    return result


def polarities(formula: Formula | int, operands: int) -> np.ndarray:
    """1 for each operand whose inside adds to the domain, and -1 for one whose outside does."""
    if isinstance(formula, int):
        return np.eye(1, operands, formula)[0]
    total = np.sum([polarities(part, operands) for part in formula.parts], axis=0)
    return -total if formula.operation == "not" else total


def renumbered(formula: Formula, number: Callable[[int], int]) -> Formula:
    parts = (number(p) if isinstance(p, int) else renumbered(p, number) for p in formula.parts)
    return Formula(formula.operation, tuple(parts))
