"""Read an airfoil, an outline or a closed surface."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxsbp.checks import whole_number
from jaxsbp.errors import InputError
from jaxsbp.files import limits
from jaxsbp.files.arrays import ARRAY_SUFFIXES
from jaxsbp.files.decoding import decode
from jaxsbp.files.meshes import MESH_SUFFIXES
from jaxsbp.files.nodes import check_options, read_points, refuse_unused
from jaxsbp.files.paths import PathLike, named_in_errors
from jaxsbp.files.rings import check_simple, ordered, parse_points
from jaxsbp.files.stl import parse_stl
from jaxsbp.geometry.airfoils import placed
from jaxsbp.geometry.corners import find_corners, untangled
from jaxsbp.geometry.outlines import Polygon, Spline
from jaxsbp.geometry.shape import Shape
from jaxsbp.geometry.solid import MOST_RESOLUTION, solid

# Thousands of points at full precision. A larger table is taken for a cloud without parsing it.
_LARGEST_AIRFOIL_BYTES = 300_000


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
    """The inside of an airfoil (a `Spline`), another outline (a `Polygon`) or an STL surface.

    An outline is differentiable in `chord`, `angle` and `position`. A surface has `.error`, its
    distance from the triangles, and the corners `.lower` and `.upper` of the box round it.

    Args:
        path: The file. Options from `columns` on are those of `read_nodes`.
        chord: The length along x to which an outline is scaled.
        angle: Its angle of attack in degrees, nose up, about its point of least x.
        position: Where that point goes.
        smooth: Whether to join the points by a spline. By default only an airfoil's are.
        resolution: For a surface, asks for a smooth fit with this many intervals along its
            longest side. By default a surface of few planes is exact, and another gets 32.
        name: The name of the boundary.

    Raises:
        InputError: The file is missing, damaged, ambiguous or too large.
    """
    check_options(columns, decimal, encoding, skip_lines, variable)
    if resolution is not None:
        resolution = whole_number(resolution, "resolution", 4, MOST_RESOLUTION)
    with named_in_errors(path) as file:
        if file.suffix.lower() == ".stl":
            refuse_unused("outlines", chord=chord, angle=angle, position=position, smooth=smooth)
            refuse_unused(
                "tables", columns=columns, decimal=decimal, skip_lines=skip_lines, variable=variable
            )
            limits.check_file(file)
            return solid(parse_stl(file.read_bytes(), encoding), resolution, name)
        refuse_unused("STL files", resolution=resolution)
        table = _read_table(file, columns, decimal, encoding, skip_lines, variable)
        ring, airfoil = ordered(table, dat=file.suffix.lower() == ".dat")
        check_simple(ring)
    nose, length = ring[ring[:, 0].argmin()], np.ptp(ring[:, 0])
    points = placed(ring, nose, length, chord, 0.0 if angle is None else angle, position)
    if airfoil if smooth is None else smooth:
        return Spline(points, untangled(ring, find_corners(ring, airfoil=airfoil)), name=name)
    return Polygon(points, name=name)


def holds_body(path: Path, **reading: Any) -> bool:
    """Whether the file is a surface or an airfoil, and not a cloud. The options are a reader's."""
    if path.suffix.lower() == ".stl":
        return True
    try:
        check_options(**reading)
        if path.stat().st_size > _LARGEST_AIRFOIL_BYTES:
            return False
        table = _read_table(path, **reading)
    except (InputError, OSError):
        return False
    with named_in_errors(path):
        return table.shape[1] == 2 and ordered(table, dat=path.suffix.lower() == ".dat").airfoil


def _read_table(
    path: Path,
    columns: Sequence[int | str] | None,
    decimal: str | None,
    encoding: str | None,
    skip_lines: int | None,
    variable: str | None,
) -> np.ndarray:
    limits.check_file(path)
    if path.suffix.lower() in MESH_SUFFIXES:
        raise InputError("This is a mesh. Use read_domain for one in 2D, or export it as STL.")
    if path.suffix.lower() in ARRAY_SUFFIXES:
        return read_points(path, columns, decimal, encoding, skip_lines, variable)
    refuse_unused(".npz and .mat files", variable=variable)
    return parse_points(decode(path.read_bytes(), encoding), columns, decimal, skip_lines)
