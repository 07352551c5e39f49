"""Read an airfoil, an outline or a closed surface."""

from collections.abc import Sequence
from functools import reduce
from operator import or_
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from jaxsbp.core.checks import whole_number
from jaxsbp.errors import InputError
from jaxsbp.files import limits
from jaxsbp.files.meshes.formats import read_mesh
from jaxsbp.files.meshes.through_meshio import MESH_SUFFIXES
from jaxsbp.files.nodes import XYZ_SUFFIXES, is_flat, read_points, table_text
from jaxsbp.files.options import ReaderOptions, refuse_unused
from jaxsbp.files.outlines.blocks import parse_outlines
from jaxsbp.files.outlines.rings import OrderedRing, check_simple, ordered
from jaxsbp.files.paths import PathLike, named_in_errors
from jaxsbp.files.surfaces import SURFACE_SUFFIXES, holds_surface, read_surface
from jaxsbp.files.tables.arrays import ARRAY_SUFFIXES
from jaxsbp.geometry.airfoils import placed
from jaxsbp.geometry.corners import corners_without_crossings, find_corners
from jaxsbp.geometry.outlines import Polygon, Spline
from jaxsbp.geometry.shape import Shape
from jaxsbp.geometry.solid import MAX_RESOLUTION


def read_shape(
    path: PathLike,
    *,
    chord: Any = None,
    angle: Any = None,
    position: Any = None,
    smooth: bool | None = None,
    resolution: int | None = None,
    name: str | None = None,
    columns: Sequence[int | str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_lines: int | None = None,
    variable: str | None = None,
) -> Shape:
    """Read the inside of an airfoil, of another closed outline, or of a closed surface.

    A table of points in Selig's or Lednicer's airfoil layout becomes a `Spline`, whose corners are
    detected. Any other table becomes a `Polygon`. Several outlines in one file are placed together
    and united, and an outline within another is a hole. The result is differentiable by `chord`,
    `angle` and `position`.

    An STL, OBJ or PLY surface becomes a `Polyhedron`, whose triangles face outwards. The groups of
    an OBJ file name its faces. With `resolution`, a smooth level set is fitted to the surface
    instead, which rounds its edges.

    Args:
        path: The file: STL, OBJ, PLY, or any table or array that `read_nodes` reads.
        chord: The length along x to which an outline is scaled. By default it keeps its size.
        angle: Its angle of attack in degrees, nose up, about its point of smallest x.
        position: Where that point goes. By default it stays where it is.
        smooth: Whether to join the points by a spline. By default only an airfoil's are.
        resolution: Asks for the smooth fit of a surface, with this many grid intervals (4 to 128)
            along its longest side.
        name: The name by which `ops.boundary.on` finds the shape's boundary.
        columns: The two coordinate columns, by name or by position from 0.
        decimal: The decimal mark of text, "." or ",".
        encoding: The encoding of text, such as "cp1251".
        skip_lines: The number of lines to drop from the top of text.
        variable: The array to read from a .npz or .mat file.

    Returns:
        The shape. That of a surface also has `lower` and `upper`, the corners of its bounding box;
        `error`, its largest distance from the triangles; and `volume_error`, the fraction of their
        volume that it gains. The last two are 0 without `resolution`.

    Raises:
        InputError: The file is missing, damaged, ambiguous or too large, or its surface is open
            or crosses itself.

    Example:
        >>> import numpy as np
        >>> import jaxsbp as sbp
        >>> np.savetxt("wing.dat", sbp.naca("2412").points, header="NACA 2412", comments="")
        >>> wing = sbp.read_shape("wing.dat", chord=2.0, angle=5.0, name="wing")
        >>> type(wing).__name__, wing.corners
        ('Spline', (0,))
    """
    options = ReaderOptions(columns, decimal, encoding, skip_lines, variable)
    if resolution is not None:
        resolution = whole_number(resolution, "resolution", 4, MAX_RESOLUTION)
    with named_in_errors(path) as file:
        if file.suffix.lower() in SURFACE_SUFFIXES:
            refuse_unused("outlines", chord=chord, angle=angle, position=position, smooth=smooth)
            options.refuse("columns", "decimal", "skip_lines", "variable", scope="tables")
            return read_surface(file, encoding, resolution, name)
        refuse_unused("STL, OBJ and PLY files", resolution=resolution)
        if _is_mesh(file, options):
            raise InputError("This is a mesh. Use read_domain, or export its surface as STL.")
        rings = _rings(file, _read_blocks(file, options))
        for outline in rings:
            check_simple(outline.ring)
    every = np.vstack([outline.ring for outline in rings])
    nose, length = every[every[:, 0].argmin()], np.ptp(every[:, 0])
    outlines: list[Shape] = []
    for ring, airfoil in rings:
        points = placed(ring, nose, length, chord, 0.0 if angle is None else angle, position)
        if airfoil if smooth is None else smooth:
            level = _chord_along_x(ring) if airfoil and len(rings) > 1 else ring
            corners = corners_without_crossings(ring, find_corners(level, airfoil=airfoil))
            outlines.append(Spline(points, corners))
        else:
            outlines.append(Polygon(points))
    shape = _combined(outlines, _enclosures(rings))
    return shape if name is None else shape.named(name)


def holds_body(path: Path, options: ReaderOptions) -> bool:
    """Whether the file is a surface or has an airfoil, and is no cloud."""
    with named_in_errors(path):
        if path.suffix.lower() in SURFACE_SUFFIXES:
            return holds_surface(path, options.encoding)
        if _is_mesh(path, options) or path.read_bytes().count(b"\n") > limits.MAX_OUTLINE_POINTS:
            return False
        blocks = _read_blocks(path, options)
        every = np.vstack(blocks)
        if not 3 <= len(every) <= limits.MAX_OUTLINE_POINTS or not np.isfinite(every).all():
            return False
        if every.shape[1] == 3 and not is_flat(every):
            return False
        # An airfoil has two points at each x, and a lattice has more.
        if np.median(np.unique(np.unique(every, axis=0)[:, 0], return_counts=True)[1]) > 2:
            return False
        rings = _rings(path, blocks)
    # Rings round one another are the layers of a grid.
    return any(outline.airfoil for outline in rings) and not _enclosures(rings).any()


def _is_mesh(path: Path, options: ReaderOptions) -> bool:
    limits.check_file(path)
    return path.suffix.lower() in MESH_SUFFIXES or bool(read_mesh(path, options, elements=False))


def _rings(path: Path, blocks: list[np.ndarray]) -> list[OrderedRing]:
    """Beside an airfoil, a flap or a slat may have any chord and any angle."""
    blocks = [block[:, :2] if is_flat(block) else block for block in blocks]
    rings = [ordered(block, dat=path.suffix.lower() == ".dat") for block in blocks]
    if len(rings) == 1 or not any(outline.airfoil for outline in rings):
        return rings
    turned = (ordered(_chord_along_x(outline.ring), dat=True) for outline in rings)
    return [
        outline._replace(airfoil=outline.airfoil or level.airfoil)
        for outline, level in zip(rings, turned, strict=True)
    ]


def _chord_along_x(ring: np.ndarray) -> np.ndarray:
    """The ring, turned so that the line from its farthest point to its first runs along x."""
    z = (ring - ring[0]) @ [1, 1j]
    z = z * np.exp(-1j * np.angle(-z[np.abs(z).argmax()]))
    return np.column_stack([z.real, z.imag])


def _enclosures(rings: list[OrderedRing]) -> np.ndarray:
    """Entry (i, j) says whether ring i encloses ring j."""
    if len(rings) == 1:
        return np.zeros((1, 1), bool)
    polygons = shapely.make_valid([shapely.Polygon(outline.ring) for outline in rings])
    covers = shapely.covers(polygons[:, None], polygons)
    return covers & ~covers.T


def _combined(outlines: list[Shape], encloses: np.ndarray) -> Shape:
    """The union of the bodies. An outline directly within a body is a hole in it."""
    depth, bodies = encloses.sum(axis=0), []
    for k in np.flatnonzero(depth % 2 == 0):
        holes = [outlines[j] for j in np.flatnonzero(encloses[k] & (depth == depth[k] + 1))]
        bodies.append(outlines[k] - reduce(or_, holes) if holes else outlines[k])
    return reduce(or_, bodies)


def _read_blocks(path: Path, options: ReaderOptions) -> list[np.ndarray]:
    """The points of each outline, in the order of the file."""
    if path.suffix.lower() in ARRAY_SUFFIXES:
        return [read_points(path, options)]
    options.refuse("variable", scope=".npz and .mat files")
    xyz = path.suffix.lower() in XYZ_SUFFIXES
    return parse_outlines(table_text(path, options.encoding), options, xyz=xyz)
