"""Nodes, fields and time series in VTK's XML formats."""

import base64
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np

from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import as_floats, concrete
from jaxsbp.core.part import Part
from jaxsbp.core.shards import warn_of_gathering
from jaxsbp.core.team import Team
from jaxsbp.errors import InputError
from jaxsbp.files.delaunay import simplices_by_parts, simplices_in_domain
from jaxsbp.files.matrices import checked_operators
from jaxsbp.files.patches import BoundarySurface, boundary_rows
from jaxsbp.files.paths import PathLike, named_in_errors, written

# VTK's cell types, by dimension: vertex, line, triangle and tetrahedron.
CELL_TYPES = (1, 3, 5, 10)

Fields = dict[str, np.ndarray]
Grids = Callable[[Fields], Element]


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
            u_0001.vtu and so on, which are written beside it. For "u.pvtu", each part of the
            operators writes its own piece: u_0.vtu, u_1.vtu and so on. The snapshots of operators
            that span several processes are in pieces too.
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
        if (suffix := file.suffix.lower()) not in (
            (".vtu", ".pvtu") if times is None else (".pvd",)
        ):
            raise InputError("Name the file .vtu or .pvtu, or name it .pvd and give times=.")
        if surface and suffix == ".pvtu":
            raise InputError("A surface is written whole. Name the file .vtu.")
    ops = checked_operators(where) if isinstance(where, Operators) else None
    nodes = _known(where if ops is None else ops.nodes, "nodes")
    if nodes.ndim != 2 or not 1 <= nodes.shape[1] <= 3 or not np.isfinite(nodes).all():
        raise InputError(f"nodes must be finite and of shape (N, d), but have shape {nodes.shape}.")
    if times is not None:
        times = _known(times, "times")
        if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
            raise InputError("times must list one finite time or more. Give rk4 save_at=.")
    values = _checked_fields(fields, (len(nodes),) if times is None else (len(times), len(nodes)))
    team = Team(None if ops is None else ops.skew[0].pattern.devices)
    if suffix == ".pvtu" or (suffix == ".pvd" and len(team.parts) < team.size and not surface):
        write, kind = partial(_write_pieces, team, _piece_grids(nodes, ops, team)), ".pvtu"
    else:
        if not surface:
            cause = "A .vtu file joins all the nodes by simplices in each process"
            warn_of_gathering(team.devices, cause, "Name it .pvtu.")
        grid = _surface_grids(ops) if surface else _node_grids(nodes, ops, *_all_of(nodes, ops))
        write, kind = partial(_write_whole, grid), ".vtu"
    if times is None:
        return write(file, values)
    root = Element("VTKFile", type="Collection", version="1.0")
    series, files = SubElement(root, "Collection"), []
    for k, time in enumerate(times.tolist()):
        snapshot = file.with_name(f"{file.stem}_{k:04}{kind}")
        files += write(snapshot, {name: u[k] for name, u in values.items()})
        SubElement(series, "DataSet", timestep=repr(time), part="0", file=snapshot.name)
    _write(file, root)
    return [file, *files]


def _write_whole(grid: Grids, file: Path, fields: Fields) -> list[Path]:
    _write(file, grid(fields))
    return [file]


def _write_pieces(team: Team, grids: list[Grids | None], file: Path, fields: Fields) -> list[Path]:
    """The file that lists the pieces comes last, so that it names none that is unwritten."""
    filled = team.gather([grid is not None for grid in grids])
    pieces = [file.with_name(f"{file.stem}_{k}.vtu") for k in np.flatnonzero(filled)]

    def one_part(part: Part, grid: Grids | None) -> None:
        if grid is not None:
            _write(pieces[part.index], own := grid(fields))
        part.gather(None)
        if part.index:
            return
        root = Element("VTKFile", own.attrib, type="PUnstructuredGrid")
        whole = SubElement(root, "PUnstructuredGrid", GhostLevel="0")
        for tag in ("Points", "PointData"):
            declared = SubElement(whole, f"P{tag}")
            for array in own.iterfind(f".//{tag}/DataArray"):
                SubElement(declared, "PDataArray", array.attrib)
        for piece in pieces:
            SubElement(whole, "Piece", Source=piece.name)
        _write(file, root)

    team.each(one_part, grids)
    return [file, *pieces]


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


def _all_of(nodes: np.ndarray, ops: Operators | None) -> tuple[np.ndarray, np.ndarray]:
    """The simplices and the nodes of a file that is not in pieces."""
    cells = np.zeros((0, 1), int) if ops is None else simplices_in_domain(ops, nodes)
    return cells, np.arange(len(nodes))


def _piece_grids(nodes: np.ndarray, ops: Operators | None, team: Team) -> list[Grids | None]:
    """The last parts of a small cloud may have no nodes, and then have no piece."""
    if ops is None or team.size == 1:
        return [_node_grids(nodes, ops, *_all_of(nodes, ops))]
    return [
        _node_grids(nodes, ops, cells, own, ghosts=True) if len(own) else None
        for cells, own in simplices_by_parts(ops, team)
    ]


def _node_grids(
    nodes: np.ndarray,
    ops: Operators | None,
    cells: np.ndarray,
    own: np.ndarray,
    ghosts: bool = False,
) -> Grids:
    """For some simplices and nodes. With `ghosts`, any other corner is marked as a duplicate."""
    fixed, used = {} if ops is None else {"mass": np.asarray(ops.mass)}, np.union1d(own, cells)
    # A node that is in no simplex gets a cell of its own, or ParaView would not show it.
    lists = [np.searchsorted(used, rows) for rows in (cells, np.setdiff1d(own, cells)[:, None])]

    def grid(fields: Fields) -> Element:
        root = _grid(
            nodes[used], lists, {name: u[used] for name, u in (fixed | fields).items()}, {}
        )
        if ghosts:
            _add(next(root.iter("PointData")), "vtkGhostType", ~np.isin(used, own), "UInt8")
        return root

    return grid


def _surface_grids(ops: Operators | None) -> Grids:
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
