"""The slightly larger domains on which the paper's authors measured their success rates.

Their code, CloudSBP.jl, takes a cell to be uncut if the level set at its centre exceeds the cell's
diagonal. That is safe for a distance, but a conic's level set is up to twenty times as steep. So
some cut cells count in full, and the nodes must also integrate over what hangs out of the domain.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.polynomial.legendre import leggauss

from experiments.cases import conic_coefficients
from experiments.paper.existence import conic_rule

QUARTERS = np.array(list(itertools.product((-0.5, 0.5), repeat=2)))
GAUSS = 16


def mistaken_cells(
    nodes: np.ndarray, a: float, b: float, finest: float
) -> Iterator[tuple[np.ndarray, float]]:
    """The centres and half widths of the cut leaves that pass for uncut.

    A cell splits while it holds several nodes, or is seen to be cut and is wider than `finest`.
    """
    centres, half, scales = np.zeros((1, 2)), 1.0, np.array([a, b])
    while len(centres):
        ends = scales * np.array([np.maximum(abs(centres) - half, 0), abs(centres) + half]) ** 2
        cut = (ends.min(axis=0).sum(axis=1) < 1) & (ends.max(axis=0).sum(axis=1) > 1)
        crowded = (abs(nodes - centres[:, None]).max(axis=2) <= half).sum(axis=1) > 1
        passes = 1 - centres**2 @ scales > np.hypot(2 * half, 2 * half)
        yield from ((centre, half) for centre in centres[cut & passes & ~crowded])
        split = cut & (crowded | (~passes & (2 * half > finest)))
        centres, half = (centres[split, None] + half * QUARTERS).reshape(-1, 2), half / 2


def overhang(centre: np.ndarray, half: float, a: float, b: float) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on the part of a cell, in one quadrant, that is outside the conic."""
    (t, across), (s, along) = leggauss(GAUSS), leggauss(4)
    x, top = centre[0] + half * t, abs(centre[1]) + half
    depth = np.clip(top - np.sqrt(np.maximum(1 - a * x**2, 0) / b), 0, 2 * half)
    y = np.sign(centre[1]) * (top - np.outer(depth, s + 1) / 2)
    points = np.column_stack([x.repeat(len(s)), y.ravel()])
    return points, np.outer(half * across * depth / 2, along).ravel()


def enlarged_rule(seed: int, nodes: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """`conic_rule` with the overhangs. The authors refine cut cells to a width of 1 / (2n)."""
    a, b = conic_coefficients(seed)
    extra = (overhang(*cell, a, b) for cell in mistaken_cells(nodes, a, b, 1 / (2 * n)))
    points, weights = zip(conic_rule(seed), *extra, strict=True)
    return np.vstack(points), np.concatenate(weights)
