"""Read a closed surface from an STL, OBJ or PLY file."""

from pathlib import Path

import numpy as np

from jaxsbp.files import limits
from jaxsbp.files.decoding import decode
from jaxsbp.files.nodes import is_flat
from jaxsbp.files.obj import parse_obj
from jaxsbp.files.ply import parse_ply
from jaxsbp.files.polygons import Polygons
from jaxsbp.files.stl import parse_stl
from jaxsbp.geometry.closed import merged
from jaxsbp.geometry.polyhedron import Polyhedron, check_triangle_count, surface_of
from jaxsbp.geometry.shape import Shape
from jaxsbp.geometry.solid import solid

SURFACE_SUFFIXES = (".stl", ".obj", ".ply")


def read_surface(
    path: Path, encoding: str | None, resolution: int | None, name: str | None
) -> Shape:
    """The polyhedron with its triangles facing outwards or, at a `resolution`, its smooth fit."""
    polygons = _polygons(path, encoding)
    vertices, (corners, face) = polygons.vertices, polygons.triangles()
    if resolution:
        return solid(vertices[corners], resolution, name)
    check_triangle_count(len(corners))
    # STL numbers no vertices, so each is listed once. The other formats keep their numbers.
    if path.suffix.lower() == ".stl":
        corners, kept, _ = merged(vertices, corners)
        used, corners = np.unique(corners[kept], return_inverse=True)
        vertices, corners = vertices[used], corners.reshape(-1, 3)
    surface = surface_of(Polyhedron(vertices, corners))
    names = polygons.names and [polygons.names[k] for k in face[surface.kept]]
    return Polyhedron(vertices, surface.corners[surface.kept], name=name, face_names=names)


def holds_surface(path: Path, encoding: str | None) -> bool:
    """Whether a file with one of the suffixes is neither a cloud nor a mesh in 2D."""
    if path.suffix.lower() == ".stl":
        return True
    polygons = _polygons(path, encoding)
    return bool(len(polygons.counts) and len(polygons.vertices) and not is_flat(polygons.vertices))


def _polygons(path: Path, encoding: str | None) -> Polygons:
    limits.check_file(path)
    data, suffix = path.read_bytes(), path.suffix.lower()
    if suffix != ".stl":
        return parse_obj(decode(data, encoding)) if suffix == ".obj" else parse_ply(data)
    count = len(triangles := parse_stl(data, encoding))
    return Polygons(triangles.reshape(-1, 3), np.arange(3 * count), np.full(count, 3), None)
