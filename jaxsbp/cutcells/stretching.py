"""A warning for clouds that are stretched further than the stencils can follow."""

import itertools

import numpy as np
from jaxtyping import Float
from scipy.spatial import Delaunay

from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.errors import warn
from jaxsbp.geometry.host import HostGeometry

# The nodes that must line a gap, half at each end. Fewer do so by chance in a random cloud.
LINING = 10
# They are sought among this many nodes round the gap.
SEARCHED = 48
# A lattice with an aspect ratio of 16 has this. The paper's clouds and random ones stay below 6.
MAX_SLENDERNESS = 8.0


def warn_if_stretched(cloud: Cloud, geometry: HostGeometry) -> None:
    """In a stretched cloud, many nodes line up beside a long gap, and a fit blurs them into one."""
    slenderness, places = _gaps(cloud, geometry)
    if slenderness.max(initial=0) > MAX_SLENDERNESS:
        worst = slenderness.argmax()
        warn(
            f"The cloud is too stretched near {geometry.where(places[worst])}: its nodes are "
            f"{2 * slenderness[worst]:.0f} or more times closer in one direction than in another. "
            "The operators do not resolve the finer direction, and errors may exceed the solution. "
            f"Add nodes along the coarser one, until the ratio is below {2 * MAX_SLENDERNESS:.0f}."
        )


def _gaps(
    cloud: Cloud, geometry: HostGeometry
) -> tuple[Float[np.ndarray, " gaps"], Float[np.ndarray, "gaps dim"]]:
    """The slenderness and the middle of each gap in the uneven parts of the cloud.

    A gap is an edge whose diametral ball holds no node. Its slenderness is its length over the
    radius of the thinnest cylinder round it, of twice that length, that holds the `LINING`.
    """
    dim = geometry.dim
    uneven = cloud.points[np.einsum("nii->n", cloud.metric) > dim]
    if dim == 1 or not len(uneven) or len(cloud.points) < LINING:
        return np.zeros(0), np.zeros((0, dim))
    # Jitter hides the most stretched nodes from the metric, but not their neighbours.
    searched = min(SEARCHED, len(cloud.points))
    uneven = cloud.points[np.unique(cloud.index.query(uneven, searched, workers=-1)[1])]
    corners = Delaunay(uneven, qhull_options="QJ").simplices
    pairs = np.sort(corners[:, list(itertools.combinations(range(dim + 1), 2))]).reshape(-1, 2)
    start, end = uneven[np.stack(np.divmod(np.unique(pairs @ [len(uneven), 1]), len(uneven)))]
    middles, lengths = (start + end) / 2, np.linalg.norm(end - start, axis=1)
    distance = cloud.index.query(middles, [1, LINING], workers=-1)[0]
    # Only a ball that holds the cylinder can hold its nodes.
    kept = (distance[:, 0] > 0.499 * lengths) & (distance[:, 1] < 1.01 * lengths)
    kept[kept] = geometry.depth(middles[kept]) >= -cloud.tolerance if kept.any() else False
    middles, lengths, axes = middles[kept], lengths[kept, None], (end - start)[kept]
    near = cloud.index.query(middles, searched, workers=-1)[1]
    offsets = cloud.points[near] - middles[:, None]
    along = np.einsum("gna,ga->gn", offsets, axes) / lengths
    across = np.linalg.norm(offsets - (along / lengths)[..., None] * axes[:, None], axis=2)
    ends = (
        np.where(abs(along - end * lengths / 2) < lengths / 2, across, np.inf) for end in (-1, 1)
    )
    radii = np.max([np.sort(part, axis=1)[:, LINING // 2 - 1] for part in ends], axis=0)
    return lengths[:, 0] / np.maximum(radii, geometry.zero), middles
