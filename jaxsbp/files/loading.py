"""From the arrays of the saved format to operators, padded as a build pads them."""

# The parts are filled with NumPy arrays, and go to the device together.
# mypy: disable-error-code="arg-type"

import json

import equinox as eqx
import jax
import numpy as np
import scipy.sparse

from jaxsbp.construction.boundary import Boundary
from jaxsbp.construction.dissipation import Faces
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.reconstruction import Reconstruction
from jaxsbp.construction.status import Status
from jaxsbp.construction.traces import Trace
from jaxsbp.core.checks import require_x64
from jaxsbp.core.padding import padded, padded_size, repeated
from jaxsbp.core.polynomials import monomials
from jaxsbp.core.sizes import MinimumSizes
from jaxsbp.cutcells.integrals import Bases
from jaxsbp.cutcells.locator import Locator, padded_locator
from jaxsbp.cutcells.panels import Frames, Links, Panels, Walls
from jaxsbp.cutcells.quadrature import FaceQuadrature
from jaxsbp.files.archive import Arrays, damaged, read_archive
from jaxsbp.files.paths import PathLike, named_in_errors
from jaxsbp.files.saved_shapes import restored_shape
from jaxsbp.geometry.domain import Domain
from jaxsbp.linalg.sparse import BLOCK, Pattern, SparseMatrix
from jaxsbp.stencils.groups import Contacts, Stencils
from jaxsbp.stencils.layout import make_layout
from jaxsbp.stencils.selection import padded_widths


def load(path: PathLike) -> Operators:
    """Read the operators that `save` wrote, in this or any earlier version of jaxsbp.

    Args:
        path: The .npz file.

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
    with named_in_errors(path) as file:
        saved = read_archive(file)
        try:
            return _operators(saved)
        except (ValueError, LookupError, TypeError, RecursionError) as error:
            raise damaged(f"its arrays contradict each other ({error!s:.80})") from error


def _operators(saved: Arrays) -> Operators:
    (count, dim), (lower, upper) = saved["nodes"].shape, saved["box"]
    min_sizes, tree = MinimumSizes.of(count, dim), json.loads(str(saved["shape"]))
    shape = tree and restored_shape(tree, saved["shape_values"])
    domain = Domain(lower, upper, shape, periodic=saved["periodic"] != 0)
    axes = domain._periodic_axes
    cells, links = len(saved["cell_width"]), len(saved["face_weights"])
    cell_rows, link_rows = (
        padded_size(cells, min_sizes.cells),
        padded_size(links + 1, min_sizes.links),
    )
    stencils, anchor, width, radius = (
        repeated(saved[f"cell_{name}"], cell_rows)
        for name in ("nodes", "anchor", "width", "radius")
    )
    sides = padded(saved["face_cells"], link_rows)
    jumps = padded(saved["face_basis"][:, :, None], link_rows)
    degree, tapered = int(saved["degree"]), _tapered(saved, axes)
    fit_count = _fit_counts(saved["cell_fit"], tapered)
    needed = [stencils.shape[1], int(fit_count.max())]
    nodes = stencils[:, : padded_widths(needed, degree, dim, tapered, min_sizes)[1]]
    inverse = padded(saved["cell_fit"].swapaxes(1, 2)[:, : nodes.shape[1]], cell_rows)
    trace = Trace((nodes,), (inverse,), sides, jumps)
    node_metric = metric = shrink = None
    if (saved["node_metric"] != np.eye(dim)).any():
        node_metric = repeated(saved["node_metric"], min_sizes.nodes)
        metric = repeated(saved["cell_metric"], cell_rows)
        shrink = padded(saved["face_shrink"], link_rows)
    extent = upper - lower
    live = np.arange(cell_rows) < cells
    frames = Frames(anchor / extent, width / extent.max(), live, metric, axes)
    panels, quadrature = _panels(saved, frames, Links(*sides.T), min_sizes)

    inner = np.argsort(saved["order"]).astype(np.int32)[stencils]
    # A layout reads nothing of a group but its cells and their nodes.
    group = Stencils(
        np.arange(cell_rows), frames.live, inner, None, None, None, nodes.shape[1], False
    )
    left, right = saved["face_cells"].T
    contacts = Contacts.of(inner[:cells], fit_count, left, right, min_sizes.nodes)
    layout = make_layout(saved["order"], (group,), contacts, panels, min_sizes)
    rows, fits = len(panels.walls.cell), ((nodes[layout.wall_rows],), (inverse[layout.wall_rows],))
    wall = Trace(*fits, layout.wall_slot[:, None], repeated(saved["boundary_basis"], rows)[:, None])
    blocks = _skew_blocks(saved, layout.pattern)
    # Parts that several others share go to the device once.
    layout, trace, panels = jax.device_put((layout, trace, panels))
    shared = layout, trace.inverses, count
    boundary = Boundary(
        repeated(saved["boundary_points"], rows).reshape(-1, dim),
        padded(saved["boundary_weights"], rows).ravel(),
        wall,
        *shared,
        repeated(saved["boundary_normals"], rows).reshape(-1, dim),
        np.repeat(
            padded(saved["boundary_label"].astype(int), rows, -1), quadrature.points.shape[1]
        ),
        _names(saved),
    )
    points = padded(
        saved["face_points"], link_rows, saved["face_points"][0] if links else lower + anchor[0]
    )
    ops = Operators(
        nodes=saved["nodes"],
        mass=saved["mass"],
        skew=tuple(SparseMatrix(layout.pattern, part, count) for part in blocks),
        boundary=boundary,
        faces=Faces(
            points, padded(saved["face_weights"], link_rows), trace, *shared, panels.links, shrink
        ),
        domain=domain,
        _cells=Reconstruction(
            lower,
            Bases.in_box(anchor, width, metric, extent, axes),
            radius,
            trace,
            (stencils,),
            layout.row,
            panels,
            quadrature,
            degree,
            tapered,
        ),
        _locator=_locator(saved, min_sizes),
        _status=Status(np.array(0), np.array(0), lower),
        _metric=node_metric,
    )
    return eqx.tree_at(lambda ops: ops.domain, jax.device_put(ops), domain)


def _fit_counts(fits: np.ndarray, tapered: bool) -> np.ndarray:
    """A fit lists the nodes up to its last column that is not zero, and one where a taper ends."""
    width = fits.shape[2]
    return np.minimum(width - np.argmax(fits[..., ::-1].any(axis=1), axis=1) + tapered, width)


def _tapered(saved: Arrays, periodic: tuple[int, ...]) -> bool:
    """The paper's fits weigh all nodes alike, and only then is VP symmetric. A few cells tell."""
    nodes, fit, anchor, width, metric = (
        saved[f"cell_{name}"][:64] for name in ("nodes", "fit", "anchor", "width", "metric")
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
    saved: Arrays, frames: Frames, links: Links, min_sizes: MinimumSizes
) -> tuple[Panels, FaceQuadrature]:
    """What only a build reads, such as each panel's link, is left at zero."""
    left, right = saved["panel_cells"].T
    rows, walls = padded_size(len(left), min_sizes.faces), len(saved["boundary_cell"])
    wall_rows = padded_size(walls, 2 * min_sizes.boundary)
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


def _skew_blocks(saved: Arrays, pattern: Pattern) -> np.ndarray:
    """S for each axis, in the blocks of the pattern."""
    columns = np.ravel(pattern.columns)
    rows = np.repeat(pattern.rows, len(columns) // len(pattern.rows))
    # Empty blocks are their own mirrors, as only those on the diagonal otherwise are.
    used = np.union1d(np.flatnonzero(pattern.mirror != np.arange(len(rows))), pattern.diagonal)
    slots = scipy.sparse.csr_array((used + 1, (rows[used], columns[used])))
    i, j = np.asarray(pattern.rank)[saved["skew_nodes"].T]
    slot = slots[i // BLOCK, j // BLOCK] - 1
    if (slot < 0).any() or (i == j).any():
        raise IndexError("S joins nodes that no cell or face does")
    blocks = np.zeros((saved["skew"].shape[1], len(rows), BLOCK, BLOCK))
    blocks[:, slot, i % BLOCK, j % BLOCK] = saved["skew"].T
    blocks[:, pattern.mirror[slot], j % BLOCK, i % BLOCK] = -saved["skew"].T
    return blocks


def _locator(saved: Arrays, min_sizes: MinimumSizes) -> Locator:
    planes = np.split(saved["tree_planes"], np.cumsum(saved["tree_roots"].astype(int) + 1)[:-1])
    simplices = saved["simplex_box"], saved["simplex_sides"], saved["simplex_cell"]
    return padded_locator(
        planes, saved["tree_child"], saved["tree_cell"], simplices, min_sizes.cells
    )
