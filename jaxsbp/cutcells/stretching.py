"""A warning for clouds that are stretched further than the stencils can follow."""

import itertools

import numpy as np
from jaxtyping import Float
from scipy.spatial import Delaunay, KDTree

from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.errors import warn
from jaxsbp.geometry.host import HostGeometry

# The nodes that must line a gap, half at each end. Fewer do so by chance in a random cloud.
LINING = 10
# They are sought among this many nodes round the gap.
SEARCHED = 48
# The nodes of the layers that are looked at.
SAMPLED = 500
# A lattice with an aspect ratio of 16 has this. The paper's clouds and random ones stay below 6.
MAX_SLENDERNESS = 8.0


def warn_if_stretched(cloud: Cloud, geometry: HostGeometry) -> None:
    """Where the metric does not follow a stretch, a fit blurs the nodes that line up into one."""
    found = _gaps(cloud, geometry), _flat_stencils(cloud), (cloud.unfollowed, cloud.points)
    slenderness, places = map(np.concatenate, zip(*found, strict=True))
    if slenderness.max() > MAX_SLENDERNESS:
        warn(
            f"The cloud is too stretched near {geometry.where(places[slenderness.argmax()])}: its "
            "nodes are so much closer in one direction than in another that the operators do not "
            "resolve the finer one, and errors may exceed the solution. Add nodes along the "
            "coarser one. Aspect ratios may reach 10,000 in a layer along an axis, 100 in an "
            'oblique or curved one in 2D, and 16 elsewhere or with stencil="paper".'
        )


def _flat_stencils(cloud: Cloud) -> tuple[np.ndarray, np.ndarray]:
    """For a sample of the layers' nodes, the length over the width of the nodes round each."""
    nodes = np.flatnonzero(cloud.layered)
    if not len(nodes := nodes[:: len(nodes) // SAMPLED + 1]):
        return np.zeros(0), cloud.points[:0]
    # So many lie on one line, or in one plane, only if that is twice the limit away from the next.
    places, dim = cloud.points[nodes], cloud.points.shape[1]
    count = min(int((4 * MAX_SLENDERNESS) ** (dim - 1) / (dim - 1)), len(cloud.points))
    # A stray node with a poor metric does no harm, so each is judged with those beside it.
    nodes = cloud.index.query(places, cloud.near)[1].ravel()
    points = cloud.points[nodes]
    distance, near = cloud.query(points, cloud.metric[nodes], count)
    extents = np.linalg.svdvals((cloud.points[near] - points[:, None]) @ cloud.metric[nodes])
    flatness = extents[:, 0] / np.maximum(extents[:, -1], 1e-9 * extents[:, 0])
    # Above a wall, that many may also be the finer rows of a column that is not stretched here.
    flatness = np.minimum(flatness, distance[:, -1] / distance[:, 1])
    return np.median(flatness.reshape(len(places), -1), axis=1), places


def _gaps(
    cloud: Cloud, geometry: HostGeometry
) -> tuple[Float[np.ndarray, " gaps"], Float[np.ndarray, "gaps dim"]]:
    """The slenderness and the middle of each gap in the uneven parts of the cloud, but for layers.

    A gap is an edge whose diametral ball holds no node. Its slenderness is its length over the
    radius of the thinnest cylinder round it, of twice that length, that holds the `LINING`.
    """
    dim, index, frame = geometry.dim, cloud.framed, cloud.frame
    uneven = index.data[cloud.residual.stretched & ~cloud.layered]
    if dim == 1 or not len(uneven) or len(cloud.points) < LINING:
        return np.zeros(0), np.zeros((0, dim))
    # Jitter hides the most stretched nodes from the metric, but not their neighbours.
    searched = min(SEARCHED, len(cloud.points))
    uneven = index.data[np.unique(index.query(uneven, searched, workers=-1)[1])]
    corners = Delaunay(uneven, qhull_options="QJ").simplices
    pairs = np.sort(corners[:, list(itertools.combinations(range(dim + 1), 2))]).reshape(-1, 2)
    start, end = uneven[np.stack(np.divmod(np.unique(pairs @ [len(uneven), 1]), len(uneven)))]
    middles, lengths = (start + end) / 2, np.linalg.norm(end - start, axis=1)
    distance = index.query(middles, [1, LINING], workers=-1)[0]
    # Only a ball that holds the cylinder can hold its nodes.
    kept = (distance[:, 0] > 0.499 * lengths) & (distance[:, 1] < 1.01 * lengths)
    kept[kept] = ~cloud.layered[cloud.nearest(middles[kept] / frame)[1]]
    kept[kept] = geometry.depth(middles[kept] / frame) >= -cloud.tolerance if kept.any() else False
    middles, lengths, axes = middles[kept], lengths[kept, None], (end - start)[kept]
    near = index.query(middles, searched, workers=-1)[1]
    offsets = index.data[near] - middles[:, None]
    along = np.einsum("gna,ga->gn", offsets, axes) / lengths
    across = np.linalg.norm(offsets - (along / lengths)[..., None] * axes[:, None], axis=2)
    ends = (
        np.where(abs(along - end * lengths / 2) < lengths / 2, across, np.inf) for end in (-1, 1)
    )
    radii = np.max([np.sort(part, axis=1)[:, LINING // 2 - 1] for part in ends], axis=0)
    slenderness = lengths[:, 0] / np.maximum(radii, geometry.zero)
    if cloud.layered.any() and (slender := slenderness > MAX_SLENDERNESS).any():
        # One gap between the fans at two corners does no harm. Columns have gap after gap.
        others = KDTree(middles[slender])
        next_gap = np.minimum(*(others.query(middles + step)[0] for step in (axes, -axes)))
        slenderness *= next_gap < lengths[:, 0] / 2
    return slenderness, middles / frame
