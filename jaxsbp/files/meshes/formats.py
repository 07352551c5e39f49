"""Tell a mesh from a table, and pass it to the reader of its format."""

import re
from pathlib import Path

from jaxsbp.errors import InputError
from jaxsbp.files import limits
from jaxsbp.files.decoding import decode
from jaxsbp.files.meshes.abaqus import abaqus_mesh
from jaxsbp.files.meshes.elements import Mesh, checked_mesh
from jaxsbp.files.meshes.gmsh import gmsh_mesh, gmsh_nodes
from jaxsbp.files.meshes.gmsh_sections import open_gmsh
from jaxsbp.files.meshes.medit import HIGH_ORDER, medit_mesh
from jaxsbp.files.meshes.plot3d import plot3d_mesh
from jaxsbp.files.meshes.polydata import polydata_mesh
from jaxsbp.files.meshes.su2 import su2_mesh
from jaxsbp.files.meshes.tecplot import tecplot_mesh
from jaxsbp.files.meshes.through_meshio import MESH_SUFFIXES, meshio_mesh
from jaxsbp.files.options import ReaderOptions
from jaxsbp.files.tables.arrays import ARRAY_SUFFIXES
from jaxsbp.files.tables.columns import requested_columns

# Formats that are not read, by how their files start. Some would pass for a table.
_UNREAD = {
    rb"<VTKFile[^>]*\stype=.(?:P[A-Z]|Collection|vtkMulti|vtkPart)": "a list of VTK pieces",
    rb"<VTKFile[^>]*\stype=.(?!Unstructured)": "VTK's XML for surfaces or structured grids",
    rb"\A#!TDV": "binary Tecplot",
    rb"\A\s*FoamFile|\nFoamFile": "part of an OpenFOAM case",
    rb"\A\s*-1\s*\n\s*(?:151|164|2411|2420)\s*\n": "an I-DEAS universal file",
    rb"\A(?:\$.*\n)*\*KEYWORD": "an LS-DYNA keyword file",
    rb"\A\s*\$NOD\s": "Gmsh's format 1",
}
_SU2 = re.compile(rb"\A(?:\s*%.*\n)*+\s*(?:NDIME|NZONE)\s*=")


def read_mesh(path: Path, options: ReaderOptions, *, elements: bool = True) -> Mesh | None:
    """The whole mesh, or None if the file is a table or an array.

    Without `elements` only the points are sure to be there. With `skip_lines`, counts at the top
    of a table do not make it a grid.
    """
    limits.check_file(path)
    if (suffix := path.suffix.lower()) in ARRAY_SUFFIXES:
        return None
    data, encoding, columns = path.read_bytes(), options.encoding, options.columns
    for pattern, name in _UNREAD.items():
        if re.search(pattern, data[: limits.MAX_LINE_LENGTH]):
            raise InputError(
                f"This is {name}, which is not read. Save the mesh whole as .vtu, or in Gmsh's "
                "format 4.1."
            )
    mesh: Mesh | None
    if gmsh := open_gmsh(data, encoding):
        mesh = gmsh_mesh(gmsh) if elements else Mesh(gmsh_nodes(gmsh)[1], [])
    elif suffix == ".inp":
        mesh = abaqus_mesh(path, encoding)
    elif suffix == ".su2" or _SU2.match(data):
        mesh = su2_mesh(decode(data, encoding))
    elif mesh := polydata_mesh(data):
        pass
    elif suffix == ".mesh" and HIGH_ORDER.search(data):
        mesh = medit_mesh(decode(data, encoding))
    elif suffix in MESH_SUFFIXES - {".tec"}:
        mesh = meshio_mesh(path, data, elements=elements)
    elif mesh := tecplot_mesh(text := decode(data, encoding), columns, elements=elements):
        return mesh
    elif options.skip_lines is not None or not (mesh := plot3d_mesh(text)):
        return None
    if columns:
        names = list("xyz"[: mesh.points.shape[1]])
        mesh = mesh._replace(points=mesh.points[:, requested_columns(columns, names, len(names))])
    return checked_mesh(mesh)
