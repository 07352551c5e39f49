"""The faces on the periodic sides of the box, which join the cells of opposite sides.

The box is cut as if those sides were walls. Of two leaves that meet across a seam, the smaller one
then lends its faces to both, and those of the other are dropped.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jaxsbp.cutcells.cloud import CloudError
from jaxsbp.cutcells.facets import Facets, on_box
from jaxsbp.errors import InputError
from jaxsbp.geometry.host import HostGeometry, Points

# The two sides of a seam may differ by this many times `zero`, and a probe steps as far off it.
MISMATCH_IN_ZEROS = 100
# A face is probed this share of the way from its middle to each corner.
NEAR_CORNER = 0.9
# What stands for the cell to the right of a face that is dropped.
DROPPED = -2


def on_seams(geometry: HostGeometry, points: Points, faces: Facets) -> Bool[np.ndarray, " faces"]:
    """Which faces are no walls, since they lie on a periodic side that no body covers."""
    if geometry.period is None:
        return np.zeros(len(faces.left), bool)
    rows, _, beyond = _on_sides(geometry, points, faces)
    # Points of each face, as seen from the other side: its middle, and near each of its corners.
    x = points[faces.corners[rows]]
    gaps = np.pad(NEAR_CORNER * (x - x.mean(axis=1, keepdims=True)), [(0, 0), (1, 0), (0, 0)])
    depth = geometry.depth((beyond[:, None] + gaps).reshape(-1, geometry.dim))
    step = MISMATCH_IN_ZEROS * geometry.zero
    covered = abs(depth.reshape(gaps.shape[:2]) + step) < geometry.zero
    for face in np.flatnonzero(covered.any(axis=1) & ~covered.all(axis=1))[:1]:
        raise InputError(
            f"A flat face of a body lies on a periodic side of the box, near "
            f"{geometry.where(beyond[face])}. Move the body or the box a little along that axis."
        )
    return np.isin(np.arange(len(faces.left)), rows[~covered[:, 0]])


def joined(
    geometry: HostGeometry, cells: Any, points: Points, faces: Facets
) -> Int[np.ndarray, " faces"]:
    """The cell to the right of each face: -1 beyond a wall, and across a seam one or `DROPPED`."""
    right = faces.right.copy()
    if not len(seam := np.flatnonzero(on_seams(geometry, points, faces))):
        return right
    _, shift, beyond = _on_sides(geometry, points, faces.take(seam))
    corners, tree = points[faces.corners[seam]], cells.tree
    _check_sides(geometry, (corners + shift[:, None]).reshape(-1, geometry.dim))
    own, other = (
        np.append(tree.level, -1)[tree.find(tree.grid.integers(x))]
        for x in (beyond - shift, beyond)
    )
    lends = (own > other) | ((own == other) & (shift.sum(axis=1) > 0))
    right[seam] = np.where(lends, cells.locate(beyond), DROPPED)
    near, far = cells.anchors[faces.left[seam]], cells.anchors[right[seam]] - shift
    _check_widths(geometry, near[lends], far[lends], corners[lends])
    return right


def _on_sides(geometry: HostGeometry, points: Points, faces: Facets) -> tuple[np.ndarray, ...]:
    """The faces on periodic sides, the shift to the opposite side, and a point just within that."""
    x = points[faces.corners]
    sides = on_box(geometry, x) & (faces.right < 0)[:, None]
    rows = np.flatnonzero(sides[:, geometry.seams].any(axis=1))
    side = np.take(geometry.seams, sides[rows][:, geometry.seams].argmax(axis=1))
    inward = np.eye(geometry.dim)[side // 2] * (1 - 2 * (side % 2))[:, None]
    shift = inward * geometry.extent
    return rows, shift, x[rows].mean(axis=1) + shift - MISMATCH_IN_ZEROS * geometry.zero * inward


def _check_sides(geometry: HostGeometry, images: Points) -> None:
    """The vertices on each side must lie in the domain on the other."""
    depth = geometry.box_depth(images)
    if depth.min() < -MISMATCH_IN_ZEROS * geometry.zero:
        raise InputError(
            f"The domain is not periodic: {geometry.where(images[depth.argmin()])} lies outside "
            "it, and the same place on the opposite side of the box lies inside. Give walls that "
            "cross the box the box's period, or leave that axis out of periodic."
        )


def _check_widths(geometry: HostGeometry, left: Points, right: Points, corners: np.ndarray) -> None:
    """The nearest image of a neighbour's anchor, or of their face, must be the true one."""
    reach = sum(abs(corners - anchors[:, None]).max(axis=1) for anchors in (left, right))
    for face, axis in np.argwhere((2 * reach >= geometry.period) & (geometry.period > 0))[:1]:
        raise CloudError(
            f"The nodes near {geometry.where(left[face])} are too far apart for the period along "
            f"{'xyz'[axis]}. Add nodes along that axis."
        )
