"""From the arrays of the saved format to operators, on any number of parts."""

# The status is filled with NumPy arrays, and then goes to the device.
# mypy: disable-error-code="arg-type"

import json
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from scipy.spatial import KDTree

from jaxsbp.construction.boundary import Boundary, with_real_padding
from jaxsbp.construction.dissipation import Faces
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.status import Status
from jaxsbp.core.checks import require_x64
from jaxsbp.core.compilation import kernel
from jaxsbp.core.modules import replaced
from jaxsbp.core.numbering import with_order
from jaxsbp.core.padding import repeated
from jaxsbp.core.part import Part
from jaxsbp.core.polynomials import monomials
from jaxsbp.core.shards import by_parts, device_mesh, replicate, warn_of_gathering
from jaxsbp.core.sizes import MinimumSizes
from jaxsbp.core.team import Team
from jaxsbp.cutcells.integrals import Bases
from jaxsbp.cutcells.locator import Locator, padded_locator
from jaxsbp.cutcells.share import Share
from jaxsbp.errors import InputError
from jaxsbp.files.archive import Arrays, damaged, read_archive
from jaxsbp.files.loaded_part import LoadedPart, loaded_part
from jaxsbp.files.paths import PathLike, named_in_errors
from jaxsbp.files.rows import rows_of_part
from jaxsbp.files.saved_shapes import restored_shape
from jaxsbp.geometry.domain import Domain
from jaxsbp.linalg.pattern import Pattern
from jaxsbp.linalg.sparse import SparseMatrix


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


def _operators(saved: Arrays, team: Team, in_order: bool) -> Operators:
    """The pairs of S are `in_order` if they are sorted as the inner order has their nodes."""
    (count, dim), (lower, upper) = saved["nodes"].shape, saved["box"]
    min_sizes, tree = MinimumSizes.of(count, dim, parts=team.size), json.loads(str(saved["shape"]))
    shape = tree and restored_shape(tree, saved["shape_values"])
    domain = Domain(lower, upper, shape, periodic=saved["periodic"] != 0)
    index = None if team.size == 1 else KDTree(saved["nodes"][saved["order"]] - lower)
    stretched = (saved["node_metric"] != np.eye(dim)).any()

    def one_part(part: Part) -> LoadedPart:
        share = Share.of(part, saved["cell_anchor"], index, min_sizes.nodes, saved["face_cells"].T)
        own = rows_of_part(saved, share, min_sizes.nodes, in_order)
        return loaded_part(own, share, _tapered(saved, domain._periodic_axes), stretched, min_sizes)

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


def _locator(saved: Arrays, min_sizes: MinimumSizes) -> Locator:
    planes = np.split(saved["tree_planes"], np.cumsum(saved["tree_roots"].astype(int) + 1)[:-1])
    simplices = saved["simplex_box"], saved["simplex_sides"], saved["simplex_cell"]
    return padded_locator(
        planes, saved["tree_child"], saved["tree_cell"], simplices, min_sizes.cells
    )
