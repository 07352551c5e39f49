"""Columns of nodes through the parts of a domain that are too thin for its node spacing."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.layers import Columns
from jaxsbp.placement.neighbours import Spacing, directions, local_spacing, nearest
from jaxsbp.placement.subsets import PACKING_DISTANCE, even_subset, separated
from jaxsbp.placement.walls import BARE, WallPoints, Walls, angle_between

# Two walls bound a plate if they face each other within this angle. Otherwise they make a corner.
FACING = np.radians(30)
# A ray looks for the far wall in this many steps.
STEPS = 6
# In spacings: the least distance between the rays, among which the columns are chosen.
RAY_SPACING = 0.2
# A second pair of walls is sought among this many rays nearby.
ROD_NEIGHBOURS = 24
# In gaps of a column: the depth of its outermost nodes, and the random move of each, which keeps
# them off a few planes. A positive norm needs nodes near the walls.
OUTER_DEPTH, JITTER = 0.25, 0.1
# With no degree given, a plate is made to serve this one.
PLATE_DEGREE = 2
# A part is slender if it is thinner than this share of the cloud's length. A thicker one that
# lacks rows belongs to a cloud that is coarse in every direction.
SLENDER = 1 / 8
# The nodes at which a cloud is tested for being a plate.
PROBES = 256
# Rows are counted among the nodes of this many full columns along each axis of a plate.
COLUMNS_PER_AXIS = 4


def rows_for(degree: int) -> int:
    """The norm integrates polynomials of degree 2p - 1, which it takes 2p rows to tell apart."""
    return 2 * degree


def thickness(
    walls: Walls, sample: WallPoints, reach: Float[np.ndarray, " points"]
) -> Float[np.ndarray, " points"]:
    """The distance to the wall that faces each point, or infinity beyond `reach`.

    It is also infinity if either wall has a layer, whose rows then fill the part.
    """
    result, rows = np.full(len(reach), np.inf), np.flatnonzero(sample.layer == BARE)
    length = _chords(walls.geometry, sample.points[rows], sample.normals[rows], reach[rows])
    rows, length = rows[np.isfinite(length)], length[np.isfinite(length)]
    starts, rays = sample.points[rows], sample.normals[rows]
    far, found = walls.nearest(starts + length[:, None] * rays)
    found &= (far.layer == BARE) & (angle_between(far.normals, -rays) < FACING)
    length = (
        np.vecdot(far.points - starts, far.normals)[found] / np.vecdot(rays, far.normals)[found]
    )
    result[rows[found]] = np.where(length > 0, length, np.inf)
    return result


def plate_nodes(
    walls: Walls, sample: WallPoints, spacing: Spacing, rows: int, rng: np.random.Generator
) -> Columns:
    """Columns of `rows` nodes, a spacing apart, wherever an even cloud would have fewer rows."""
    sample = sample.take(separated(sample.points, RAY_SPACING * spacing(sample.points)))
    length = thickness(walls, sample, rows * spacing(sample.points))
    sample, length = sample.take(thin := np.isfinite(length)), length[thin]
    # Both walls of a plate give the same middle surface.
    middles = sample.points + length[:, None] / 2 * sample.normals
    spans = _rod_spans(walls.geometry, sample, middles, spacing(middles), rows)
    shifts = spans.mean(axis=1)
    chosen = even_subset(middles + shifts, spacing(middles))
    points, gaps = _columns(sample.take(chosen), length[chosen], rows, rng)
    # In a rod, each node of a column becomes a second column across the first.
    spans = spans[chosen].repeat(rows, axis=0)
    rod, width = spans.any(axis=(1, 2)), spans[:, 1] - spans[:, 0]
    starts = WallPoints(
        (points + spans[:, 0])[rod], directions(width[rod]), np.full(rod.sum(), BARE)
    )
    across = _columns(starts, np.linalg.norm(width[rod], axis=1), rows, rng)
    points, gaps = np.concatenate([points[~rod], across.points]), np.append(gaps[~rod], across.gaps)
    return Columns(points, gaps).take(walls.geometry.depth(points) > 0)


def is_plate(geometry: HostGeometry, points: Points) -> bool:
    """Whether most of an even cloud lies in slender parts, in fewer rows than degree 2 needs."""
    if geometry.dim == 1 or len(points) <= 2 * geometry.dim:
        return False
    probes = points[:: -(-len(points) // PROBES)]
    h = KDTree(points).query(probes, 2 * geometry.dim + 1)[0][:, 1:].mean(axis=1)
    # The outer rows lie near the walls, so n rows are little more than n - 1 spacings thick.
    reach = np.minimum((rows_for(PLATE_DEGREE) - 1) * h, SLENDER * np.ptp(points, axis=0).max())
    if np.mean(2 * geometry.depth(probes) < reach) <= 0.5:
        return False
    return len(_through(geometry, probes, reach)[0]) > len(probes) / 2


def missing_rows(
    geometry: HostGeometry, points: Points, degree: int, least: int
) -> tuple[Points, float]:
    """Points that complete 2p rows wherever a thin part has fewer than `least`.

    The thickness is divided into 2p bins, and a row is a bin that holds some of the nodes nearby.
    The share of the given points that lie in such parts comes with them.
    """
    rows, dim = rows_for(degree), geometry.dim
    if dim == 1 or len(points) < 2:
        return points[:0], 0.0
    reach = np.minimum(rows * local_spacing(points), SLENDER * np.ptp(points, axis=0).max())
    thin, feet, length = _through(geometry, points, reach)
    if len(thin) < 2:
        return points[:0], 0.0
    height = np.vecdot(points[thin] - feet.points, feet.normals) / length
    middles = feet.points + length[:, None] / 2 * feet.normals
    count = min(COLUMNS_PER_AXIS ** (dim - 1) * rows, len(thin))
    distance, near = KDTree(middles).query(middles, count)
    # A neighbour's height may be measured from the other wall.
    flipped = np.vecdot(feet.normals[near], feet.normals[:, None]) < 0
    bins = (rows * np.where(flipped, 1 - height[near], height[near])).astype(int).clip(0, rows - 1)
    filled = (bins[..., None] == np.arange(rows)).any(axis=1)
    # The spacing of one row, from the length or area that holds the neighbours.
    h = distance[:, -1] * ((2, np.pi)[dim - 2] * filled.sum(axis=1) / count) ** (1 / (dim - 1))
    # Neighbours in one column are part of a cloud that is finer still.
    lacking = np.flatnonzero((filled.sum(axis=1) < least) & (length < rows * h))
    chosen = lacking[separated(middles[lacking], PACKING_DISTANCE * h[lacking])]
    columns = _columns(feet.take(chosen), length[chosen], rows, np.random.default_rng(0))
    new = columns.points[~filled[chosen].ravel()]
    return new[geometry.depth(new) > 0], len(lacking) / len(points)


def _through(
    geometry: HostGeometry, points: Points, reach: np.ndarray
) -> tuple[np.ndarray, WallPoints, np.ndarray]:
    """The points in parts that are thinner than `reach`, with their feet and that thickness."""
    walls, rows = Walls(geometry), np.flatnonzero(2 * geometry.depth(points) < reach)
    feet, found = walls.nearest(points[rows])
    rows, feet = rows[found], feet.take(found)
    thin = np.isfinite(length := thickness(walls, feet, reach[rows]))
    return rows[thin], feet.take(thin), length[thin]


def _rod_spans(
    geometry: HostGeometry, sample: WallPoints, middles: Points, h: np.ndarray, rows: int
) -> Float[np.ndarray, "points 2 dim"]:
    """The steps from each middle to both walls in a second thin direction, or zero if none is."""
    spans = np.zeros((len(middles), 2, geometry.dim))
    if geometry.dim < 3 or len(middles) < 2:
        return spans
    distance, others = nearest(sample.points, ROD_NEIGHBOURS)
    cosines = np.vecdot(sample.normals[others], sample.normals[:, None])
    cosines[distance > rows * h[:, None]] = 1
    best = np.arange(len(others)), np.abs(cosines).argmin(axis=1)
    own = np.flatnonzero(np.abs(cosines[best]) < np.sin(FACING))
    rays = directions((sample.normals[others[best]] - cosines[best][:, None] * sample.normals)[own])
    back, ahead = (_chords(geometry, middles[own], s * rays, rows * h[own]) for s in (-1, 1))
    thin = back + ahead < rows * h[own]
    spans[own[thin]] = np.stack([-back, ahead], axis=1)[thin, :, None] * rays[thin, None]
    return spans


def _columns(feet: WallPoints, length: np.ndarray, rows: int, rng: np.random.Generator) -> Columns:
    gaps = length / (rows - 1 + 2 * OUTER_DEPTH)
    steps = OUTER_DEPTH + np.arange(rows) + rng.uniform(-JITTER, JITTER, (len(gaps), rows))
    points = feet.points[:, None] + (gaps[:, None] * steps)[..., None] * feet.normals[:, None]
    return Columns(points.reshape(-1, feet.points.shape[1]), gaps.repeat(rows))


def _chords(
    geometry: HostGeometry, starts: Points, rays: Points, reach: np.ndarray
) -> Float[np.ndarray, " points"]:
    """About how far each ray runs in the domain, or infinity beyond `reach`."""
    length, todo = np.full(len(reach), np.inf), np.arange(len(reach))
    for share in np.arange(1, STEPS + 1) / STEPS:
        depth = geometry.depth(starts[todo] + share * reach[todo, None] * rays[todo])
        length[todo[depth <= 0]] = (share * reach[todo] + depth)[depth <= 0]
        todo = todo[depth > 0]
    return length
