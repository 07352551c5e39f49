"""From the arrays of the saved format to operators, padded as a build pads them."""

# The parts are filled with NumPy arrays, and go to the device together.
# mypy: disable-error-code="arg-type"

import json
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array
from scipy.spatial import KDTree

from jaxsbp.construction.boundary import Boundary, with_real_padding
from jaxsbp.construction.dissipation import Faces
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.reconstruction import Reconstruction
from jaxsbp.construction.status import Status
from jaxsbp.construction.traces import Trace
from jaxsbp.core.checks import require_x64
from jaxsbp.core.compilation import kernel
from jaxsbp.core.modules import replaced
from jaxsbp.core.numbering import with_order
from jaxsbp.core.padding import padded, repeated
from jaxsbp.core.polynomials import monomials
from jaxsbp.core.shards import by_parts, device_mesh, replicate, warn_of_gathering
from jaxsbp.core.sizes import MinimumSizes
from jaxsbp.core.team import Part, Team
from jaxsbp.cutcells.integrals import Bases
from jaxsbp.cutcells.locator import Locator, padded_locator
from jaxsbp.cutcells.panels import Frames, Links, Panels, Walls
from jaxsbp.cutcells.quadrature import FaceQuadrature
from jaxsbp.cutcells.share import Share
from jaxsbp.errors import InputError
from jaxsbp.files.archive import Arrays, damaged, read_archive
from jaxsbp.files.paths import PathLike, named_in_errors
from jaxsbp.files.rows import rows_of_part
from jaxsbp.files.saved_shapes import restored_shape
from jaxsbp.geometry.domain import Domain
from jaxsbp.linalg.pattern import BLOCK, Pattern
from jaxsbp.linalg.sparse import SparseMatrix
from jaxsbp.stencils.groups import Contacts, Stencils, with_local_nodes
from jaxsbp.stencils.layout import Layout, make_layout
from jaxsbp.stencils.selection import padded_widths


def load(path: PathLike, *, devices: Any = None) -> Operators:
    """Read the operators that `save` wrote, in this or any earlier version of jaxsbp.

    Args:
        path: The .npz file or the Zarr folder.
        devices: As in `plan`. They need not be as many as those that saved the operators. From a
            folder, each process reads only its own rows of the large arrays.

    Returns:
        The operators, ready for use. Nothing is planned or built again.

    Raises:
        InputError: The file is missing or damaged, or is of a newer version.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> sbp.save("square.npz", ops)
        >>> bool((sbp.load("square.npz").mass == ops.mass).all())
        True
    """
    require_x64()
    team = Team(device_mesh(devices))
    with named_in_errors(path) as file:
        saved = team.together(lambda: read_archive(file))
        if not file.is_dir():
            cause = "Every process reads the whole of a .npz file"
            warn_of_gathering(team.devices, cause, "Save the operators as .zarr.")
        try:
            return _operators(saved, team, in_order=file.is_dir())
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, RecursionError) as error:
            raise damaged(f"its arrays contradict each other ({error!s:.80})") from error


class _Loaded(NamedTuple):
    """The arrays of one part. `boundary` and `faces` have the columns of their quadratures."""

    layout: Layout
    cells: Reconstruction
    wall: Trace
    boundary: tuple[Any, Any, Any, Any]
    faces: tuple[Any, Any, Any]
    blocks: tuple[np.ndarray, ...]


def _operators(saved: Arrays, team: Team, in_order: bool) -> Operators:
    """The pairs of S are `in_order` if they are sorted as the inner order has their nodes."""
    (count, dim), (lower, upper) = saved["nodes"].shape, saved["box"]
    min_sizes, tree = MinimumSizes.of(count, dim, parts=team.size), json.loads(str(saved["shape"]))
    shape = tree and restored_shape(tree, saved["shape_values"])
    domain = Domain(lower, upper, shape, periodic=saved["periodic"] != 0)
    index = None if team.size == 1 else KDTree(saved["nodes"][saved["order"]] - lower)
    stretched = (saved["node_metric"] != np.eye(dim)).any()

    def one_part(part: Part) -> _Loaded:
        share = Share.of(part, saved["cell_anchor"], index, min_sizes.nodes, saved["face_cells"].T)
        own = rows_of_part(saved, share, min_sizes.nodes, in_order)
        return _loaded(own, share, _tapered(saved, domain._periodic_axes), stretched, min_sizes)

    loaded = with_order(team.put(team.each(one_part)), saved["order"], min_sizes.nodes)
    layout, cells, wall, boundary, faces, blocks = loaded
    if team.devices is not None:
        boundary, faces = replicate((boundary, faces), team.devices)
        boundary = jax.device_put(with_real_padding(*map(np.asarray, boundary)))
        blocks = _summed(layout.pattern, blocks)
    trace = replaced(cells.trace, numbering=layout.numbering)
    wall, shared = replaced(wall, numbering=layout.numbering), (layout, trace.inverses, count)
    (points, weights, normals, labels), (middles, areas, shrink) = boundary, faces
    metric = repeated(saved["node_metric"], min_sizes.nodes) if stretched else None
    whole = saved["nodes"], saved["mass"], _locator(saved, min_sizes), metric
    nodes, mass, locator, metric = jax.device_put(whole)
    return Operators(
        nodes=nodes,
        mass=mass,
        skew=tuple(SparseMatrix(layout.pattern, part, count) for part in blocks),
        boundary=Boundary(points, weights, wall, *shared, normals, labels, _names(saved)),
        faces=Faces(middles, areas, trace, *shared, cells.panels.links, shrink),
        domain=domain,
        _cells=replaced(cells, trace=trace),
        _locator=locator,
        _status=jax.device_put(Status(np.array(0), np.array(0), lower)),
        _metric=metric,
    )


@kernel()
def _summed(pattern: Pattern, blocks: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(by_parts(pattern.devices, Pattern.summed, pattern, own) for own in blocks)


def _loaded(
    saved: Arrays, share: Share, tapered: bool, stretched: bool, min_sizes: MinimumSizes
) -> _Loaded:
    """From one part's rows."""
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
    return _Loaded(layout, Reconstruction(*arrays, degree, tapered), wall, boundary, faces, blocks)


def _fit_counts(fits: np.ndarray, tapered: bool) -> np.ndarray:
    """A fit lists the nodes up to its last column that is not zero, and one where a taper ends."""
    width = fits.shape[2]
    return np.minimum(width - np.argmax(fits[..., ::-1].any(axis=1), axis=1) + tapered, width)


def _tapered(saved: Arrays, periodic: tuple[int, ...]) -> bool:
    """The paper's fits weigh all nodes alike, and only then is VP symmetric. A few cells tell."""
    nodes, fit, anchor, width, metric = (
        saved[f"cell_{name}"][: min(64, len(saved["cell_width"]))]
        for name in ("nodes", "fit", "anchor", "width", "metric")
    )
    bases = Bases.in_box(anchor, width, metric, np.ptp(saved["box"], axis=0), periodic)
    local = bases.local(saved["nodes"][nodes] - saved["box"][0])
    listed = np.expand_dims(fit.any(axis=1), -1)
    projection = listed * monomials(local, int(saved["degree"])) @ fit
    return not np.allclose(projection, projection.swapaxes(1, 2), atol=1e-4)


def _names(saved: Arrays) -> tuple[tuple[str, ...], ...]:
    names, labels = json.loads(str(saved["boundary_names"])), saved["boundary_label"]
    if ((labels < 0) | (labels >= len(names))).any():
        raise IndexError("a boundary label has no names")
    return tuple(tuple(map(str, group)) for group in names)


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


def _locator(saved: Arrays, min_sizes: MinimumSizes) -> Locator:
    planes = np.split(saved["tree_planes"], np.cumsum(saved["tree_roots"].astype(int) + 1)[:-1])
    simplices = saved["simplex_box"], saved["simplex_sides"], saved["simplex_cell"]
    return padded_locator(
        planes, saved["tree_child"], saved["tree_cell"], simplices, min_sizes.cells
    )
