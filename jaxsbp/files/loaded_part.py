"""One part of the operators from its saved rows, padded as a build pads them."""

# The records are filled with NumPy arrays, and go to the device together.
# mypy: disable-error-code="arg-type"

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxsbp.construction.reconstruction import Reconstruction
from jaxsbp.construction.traces import Trace
from jaxsbp.core.modules import replaced
from jaxsbp.core.padding import padded, repeated
from jaxsbp.core.part import Part
from jaxsbp.core.sizes import MinimumSizes
from jaxsbp.cutcells.integrals import Bases
from jaxsbp.cutcells.panels import Frames, Links, Panels, Walls
from jaxsbp.cutcells.quadrature import FaceQuadrature
from jaxsbp.cutcells.share import Share
from jaxsbp.files.archive import Arrays
from jaxsbp.linalg.pattern import BLOCK, Pattern
from jaxsbp.stencils.groups import Contacts, Stencils, with_local_nodes
from jaxsbp.stencils.layout import Layout, make_layout
from jaxsbp.stencils.selection import padded_widths


class LoadedPart(NamedTuple):
    """The arrays of one part. `boundary` and `faces` have the columns of their quadratures."""

    layout: Layout
    cells: Reconstruction
    wall: Trace
    boundary: tuple[Any, Any, Any, Any]
    faces: tuple[Any, Any, Any]
    blocks: tuple[np.ndarray, ...]


def loaded_part(
    saved: Arrays, share: Share, tapered: bool, stretched: bool, min_sizes: MinimumSizes
) -> LoadedPart:
    part, (lower, upper), degree = share.part, saved["box"], int(saved["degree"])
    extent, axes = upper - lower, tuple(np.flatnonzero(saved["periodic"]).tolist())
    cells, links, dim = len(share.cells), len(saved["face_weights"]), len(lower)
    cell_rows = part.padded_size(cells, min_sizes.cells)
    link_rows = part.padded_size(links + 1, min_sizes.links)
    stencils, anchor, width, radius = (
        repeated(saved[f"cell_{name}"], cell_rows)
        for name in ("nodes", "anchor", "width", "radius")
    )
    metric = repeated(saved["cell_metric"], cell_rows) if stretched else None
    frames = Frames.of(share, cell_rows, anchor / extent, width / extent.max(), metric, axes)
    sides = padded(saved["face_cells"], link_rows)
    panels, quadrature = _panels(saved, frames, Links(*sides.T), min_sizes, part)

    fit_count = _fit_counts(saved["cell_fit"], tapered)
    needed = [stencils.shape[1], part.most(int(fit_count.max()))]
    fit_width = padded_widths(needed, degree, dim, tapered, min_sizes)[1]
    rank = np.argsort(saved["order"]).astype(np.int32)
    # A layout reads nothing of a group but its cells and their nodes.
    rows = np.arange(cell_rows)
    group = Stencils(rows, rows < cells, None, rank[stencils], None, None, None, fit_width, False)
    left, right = saved["face_cells"].T
    contacts = Contacts.of(group.nodes[:cells], fit_count, left, right, min_sizes.nodes)
    halo, (local,) = with_local_nodes((group,), part, min_sizes.nodes)
    layout = make_layout((group,), contacts, panels, min_sizes, part, halo)
    stencils = stencils if halo is None else local.nodes
    nodes = stencils[:, :fit_width]
    inverse = padded(saved["cell_fit"].swapaxes(1, 2)[:, :fit_width], cell_rows)
    trace = Trace((nodes,), (inverse,), sides, padded(saved["face_basis"][:, :, None], link_rows))
    bases = Bases.in_box(anchor, width, metric, extent, axes)
    arrays = lower, bases, radius, trace, (stencils,), layout.row, panels, quadrature

    walls, fits = len(panels.walls.cell), ((nodes[layout.wall_rows],), (inverse[layout.wall_rows],))
    basis = saved["boundary_basis"]
    # With no walls, the padding takes its cell's value at the anchor.
    basis = padded(basis, walls, basis[0] if len(basis) else np.eye(basis.shape[2])[0])
    labels = padded(saved["boundary_label"].astype(int), walls, -1)
    boundary = (
        repeated(saved["boundary_points"], walls).reshape(-1, dim),
        padded(saved["boundary_weights"], walls).ravel(),
        repeated(saved["boundary_normals"], walls).reshape(-1, dim),
        np.repeat(labels, quadrature.points.shape[1]),
    )
    first = saved["face_points"][0] if links else lower + anchor[0]
    faces = (
        padded(saved["face_points"], link_rows, first),
        padded(saved["face_weights"], link_rows),
        padded(saved["face_shrink"], link_rows) if stretched else None,
    )
    blocks = _skew_blocks(rank[saved["skew_nodes"].T], saved["skew"], layout.pattern, part)
    wall = Trace(*fits, layout.wall_slot[:, None], basis[:, None])
    return LoadedPart(
        layout, Reconstruction(*arrays, degree, tapered), wall, boundary, faces, blocks
    )


def _fit_counts(fits: np.ndarray, tapered: bool) -> np.ndarray:
    """A fit lists the nodes up to its last column that is not zero, and one where a taper ends."""
    width = fits.shape[2]
    return np.minimum(width - np.argmax(fits[..., ::-1].any(axis=1), axis=1) + tapered, width)


def _panels(
    saved: Arrays, frames: Frames, links: Links, min_sizes: MinimumSizes, part: Part
) -> tuple[Panels, FaceQuadrature]:
    """What only a build reads, such as each panel's link, is left at zero."""
    left, right = saved["panel_cells"].T
    rows, walls = part.padded_size(len(left), min_sizes.faces), len(saved["boundary_cell"])
    wall_rows = part.padded_size(walls, 2 * min_sizes.boundary)
    panels = Panels(
        sign=padded(np.ones(len(left)), rows),
        left=padded(left, rows),
        right=padded(np.where(right < 0, left, right), rows),
        inner=padded(right >= 0, rows),
        link=np.zeros(rows, np.int32),
        frames=frames,
        links=links,
        walls=Walls(
            panel=repeated(np.flatnonzero(right < 0), wall_rows),
            cell=repeated(saved["boundary_cell"].astype(int), wall_rows),
            live=np.arange(wall_rows) < walls,
            label=repeated(saved["boundary_label"].astype(int), wall_rows),
            normal=repeated(saved["boundary_normals"][:, 0], wall_rows),
            sides=np.zeros((wall_rows, 0), np.int8),
        ),
    )
    rule = (padded(saved[f"panel_{name}"], rows) for name in ("points", "normals"))
    return panels, FaceQuadrature(saved["box"][1] - saved["box"][0], *rule)


def _skew_blocks(
    pairs: np.ndarray, skew: np.ndarray, pattern: Pattern, part: Part
) -> tuple[np.ndarray, ...]:
    """One part's share of S for each axis, from pairs of nodes in the inner order."""
    columns, each = np.ravel(pattern.columns), len(pattern.diagonal)
    rows = np.repeat(pattern.rows, len(columns) // len(pattern.rows))
    # Empty blocks are their own mirrors, as only those on the diagonal otherwise are.
    used = np.union1d(np.flatnonzero(pattern.mirror != np.arange(len(rows))), pattern.diagonal)
    if pattern.halo is not None and pattern.foreign is not None:
        whole = replaced(pattern.halo, send=part.joined(pattern.halo.send))
        columns, used = whole.numbers(np)[part.index, columns], used[used < pattern.foreign.start]
    slots = scipy.sparse.csr_array(
        (used + 1, (rows[used], columns[used])), (each, each * part.count)
    )
    i, j = pairs.min(axis=0), pairs.max(axis=0)
    slot = slots[i // BLOCK - each * part.index, j // BLOCK] - 1 if len(i) else i
    if (slot < 0).any() or (i == j).any():
        raise IndexError("S joins nodes that no cell or face does")
    blocks, values = (
        np.zeros((skew.shape[1], len(rows), BLOCK, BLOCK)),
        skew.T * np.sign(pairs[1] - pairs[0]),
    )
    blocks[:, slot, i % BLOCK, j % BLOCK] = values
    blocks[:, pattern.mirror[slot], j % BLOCK, i % BLOCK] = -values
    return tuple(blocks)
