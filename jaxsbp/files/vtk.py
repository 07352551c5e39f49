"""Nodes, fields and time series in VTK's XML formats."""

import base64
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np
from scipy.spatial import Delaunay

from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import as_floats, concrete
from jaxsbp.errors import InputError
from jaxsbp.files.matrices import checked_operators
from jaxsbp.files.patches import BoundarySurface, boundary_rows
from jaxsbp.files.paths import PathLike, named_in_errors, written

# VTK's cell types, by dimension: vertex, line, triangle and tetrahedron.
CELL_TYPES = (1, 3, 5, 10)
# A simplex spans a thin wall if the wall's normals in it have a mean shorter than this.
MIN_MEAN_NORMAL = 0.5

Fields = dict[str, np.ndarray]


def write_vtk(
    path: PathLike,
    where: Any,
    fields: Mapping[str, Any] | None = None,
    *,
    times: Any = None,
    surface: bool = False,
) -> list[Path]:
    """Write nodes and fields, or a time series of them, for ParaView.

    Args:
        path: A .vtu file or, with `times`, a .pvd file. "u.pvd" lists the snapshots u_0000.vtu,
            u_0001.vtu and so on, which are written beside it.
        where: Nodes (N, d), or operators. Operators add the diagonal of M as the field "mass", and
            join the nodes by Delaunay triangles or tetrahedra, which serve only for drawing.
        fields: Values by name, each of shape (N,) or (N, ...). One of shape (N, d) is a vector.
            With `times`, each has a first axis for the snapshots.
        times: The times of a series, such as those of a `Solution`.
        surface: Whether to write the boundary of operators in 3D in place of their nodes: triangles
            on the true surface, with the fields' values and the outward "normal" at their vertices.
            For each named boundary, a field "on NAME" is 1 on its triangles and 0 on the others.

    Returns:
        The files that were written, with `path` first.

    Raises:
        InputError: The suffix or a field's shape does not fit, or a file cannot be written.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> [file.name for file in sbp.write_vtk("u.vtu", ops, {"u": nodes[:, 0] ** 2})]
        ['u.vtu']
    """
    with named_in_errors(path) as file:
        if file.suffix.lower() != (".vtu" if times is None else ".pvd"):
            raise InputError("Name the file .vtu, or name it .pvd and give times=.")
    ops = checked_operators(where) if isinstance(where, Operators) else None
    nodes = _known(where if ops is None else ops.nodes, "nodes")
    if nodes.ndim != 2 or not 1 <= nodes.shape[1] <= 3 or not np.isfinite(nodes).all():
        raise InputError(f"nodes must be finite and of shape (N, d), but have shape {nodes.shape}.")
    if times is not None:
        times = _known(times, "times")
        if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
            raise InputError("times must list one finite time or more. Give rk4 save_at=.")
    values = _checked_fields(fields, (len(nodes),) if times is None else (len(times), len(nodes)))
    grid = _surface_grids(ops) if surface else _node_grids(nodes, ops)
    if times is None:
        _write(file, grid(values))
        return [file]
    root = Element("VTKFile", type="Collection", version="1.0")
    series, files = SubElement(root, "Collection"), []
    for k, time in enumerate(times.tolist()):
        files.append(file.with_name(f"{file.stem}_{k:04}.vtu"))
        _write(files[-1], grid({name: u[k] for name, u in values.items()}))
        SubElement(series, "DataSet", timestep=repr(time), part="0", file=files[-1].name)
    _write(file, root)
    return [file, *files]


def _known(value: Any, name: str) -> np.ndarray:
    if (array := concrete(as_floats(value, name, finite=False))) is None:
        raise InputError(f"{name} must be concrete. Call write_vtk outside jit and vmap.")
    return array


def _checked_fields(fields: Any, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    if not isinstance(fields, Mapping | None):
        raise InputError("fields must map names to values, such as {'u': u}.")
    values = {}
    for name, field in (fields or {}).items():
        if not (isinstance(name, str) and name and name.isprintable()):
            raise InputError(f"A field's name must be printable text, not {name!r:.60}.")
        values[name] = array = _known(field, f"The field {name!r:.60}")
        if array.shape[: len(shape)] != shape or not array.size:
            raise InputError(
                f"The field {name!r:.60} has shape {array.shape}, which must start with {shape}."
            )
    return values


def _node_grids(nodes: np.ndarray, ops: Operators | None) -> Callable[[Fields], Element]:
    fixed = {} if ops is None else {"mass": np.asarray(ops.mass)}
    cells = np.zeros((0, 1), int) if ops is None else _simplices(ops)
    # A node that is in no simplex gets a cell of its own, or ParaView would not show it.
    alone = np.setdiff1d(np.arange(len(nodes)), cells)[:, None]
    return lambda fields: _grid(nodes, [cells, alone], fixed | fields, {})


def _surface_grids(ops: Operators | None) -> Callable[[Fields], Element]:
    if ops is None:
        raise InputError("Nodes have no surface. Give write_vtk the operators.")
    surface = BoundarySurface(ops, boundary_rows(ops, None))
    used, triangles = np.unique(surface.triangles, return_inverse=True)
    marks = {f"on {n}": np.asarray(ops.boundary.on(n))[surface.rows] for n in ops.boundary.names}
    marks = {name: own for name, own in marks.items() if own.any() and name.isprintable()}

    def grid(fields: Fields) -> Element:
        values = {"normal": surface.normals} | {n: surface.values(u) for n, u in fields.items()}
        values = {name: u[used] for name, u in values.items()}
        return _grid(surface.points[used], [triangles.reshape(-1, 3)], values, marks)

    return grid


def _simplices(ops: Operators) -> np.ndarray:
    """Those of the nodes' Delaunay simplices that lie in the domain."""
    nodes, rule = np.asarray(ops.nodes), ops.boundary
    real = np.asarray(rule.weights) > 0
    wall = np.asarray(rule.points)[real]
    if ops.dim == 1:
        order = np.argsort(nodes[:, 0])
        same_piece = np.diff(np.searchsorted(np.sort(wall[:, 0]), nodes[order, 0])) < 2
        simplices = np.column_stack([order[:-1], order[1:]])[same_piece]
    else:
        mesh = Delaunay(nodes - nodes.mean(axis=0))
        owner, count = mesh.find_simplex(wall - nodes.mean(axis=0)) + 1, len(mesh.simplices) + 1
        weights = np.asarray(rule.weights)[real]
        total = [np.bincount(owner, weights * n, count) for n in np.asarray(rule.normals)[real].T]
        area = np.bincount(owner, weights, count)
        one_sided = np.linalg.norm(total, axis=0) >= MIN_MEAN_NORMAL * area
        simplices = mesh.simplices[one_sided[1:]]
        flipped = np.linalg.det(nodes[simplices[:, 1:]] - nodes[simplices[:, :1]]) < 0
        simplices[flipped, :2] = simplices[flipped, 1::-1]
    return simplices[ops.domain.contains(nodes[simplices].mean(axis=1))]


def _grid(nodes: np.ndarray, simplices: list[np.ndarray], fields: Fields, marks: Fields) -> Element:
    """`fields` belong to the nodes, and `marks` to the simplices."""
    count, dim = nodes.shape
    sizes = np.concatenate([np.full(*own.shape) for own in simplices])
    form = {"version": "1.0", "byte_order": "LittleEndian", "header_type": "UInt64"}
    root = Element("VTKFile", form, type="UnstructuredGrid")
    totals = {"NumberOfPoints": str(count), "NumberOfCells": str(len(sizes))}
    piece = SubElement(SubElement(root, "UnstructuredGrid"), "Piece", totals)
    points, cells, data = (SubElement(piece, tag) for tag in ("Points", "Cells", "PointData"))

    def spatial(vectors: np.ndarray) -> np.ndarray:
        return np.pad(vectors, [(0, 0), (0, 3 - dim)])

    _add(points, "points", spatial(nodes), "Float64")
    _add(cells, "connectivity", np.concatenate([own.ravel() for own in simplices]), "Int64")
    _add(cells, "offsets", np.cumsum(sizes), "Int64")
    _add(cells, "types", np.array(CELL_TYPES)[sizes - 1], "UInt8")
    for name, u in fields.items():
        _add(data, name, spatial(u) if u.shape[1:] == (dim,) and dim > 1 else u, "Float64")
    if marks:
        by_cell = SubElement(piece, "CellData")
        for name, own in marks.items():
            _add(by_cell, name, own, "UInt8")
    return root


def _add(parent: Element, name: str, values: np.ndarray, kind: str) -> None:
    raw = values.astype(np.dtype(kind.lower()).newbyteorder("<")).tobytes()
    array = SubElement(parent, "DataArray", type=kind, Name=name, format="binary")
    if values.ndim > 1:
        array.set("NumberOfComponents", str(np.prod(values.shape[1:])))
    array.text = base64.b64encode(len(raw).to_bytes(8, "little") + raw).decode()


def _write(path: Path, root: Element) -> None:
    with written(path) as stream:
        ElementTree(root).write(stream, encoding="utf-8", xml_declaration=True)
