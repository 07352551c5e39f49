"""Read the region that a mesh covers."""

from jaxsbp.errors import InputError
from jaxsbp.files.meshes.elements import Mesh
from jaxsbp.files.meshes.formats import read_mesh
from jaxsbp.files.meshes.regions import plane_domain
from jaxsbp.files.meshes.volumes import solid_domain
from jaxsbp.files.nodes import is_flat
from jaxsbp.files.options import ReaderOptions
from jaxsbp.files.paths import PathLike, named_in_errors
from jaxsbp.geometry.domain import Domain


def read_domain(path: PathLike, *, encoding: str | None = None) -> Domain:
    r"""Read the region that a 2D or 3D mesh covers, holes included, in the smallest box round it.

    Only the mesh's boundary is kept. In 2D, elements of second or higher order keep their curved
    edges. In 3D the shape is the `Polyhedron` round the tetrahedra, hexahedra, prisms and pyramids
    or, if there are none, within the faces. Named groups of lines, faces and nodes become names for
    `ops.boundary.on`. A mesh in several parts is read whole. `read_nodes` gives its nodes.

    Args:
        path: The mesh, in any format that `read_nodes` reads.
        encoding: The encoding of a text file, such as "cp1251".

    Returns:
        The domain.

    Raises:
        InputError: The file is missing, damaged or too large, is not a mesh, or has elements that
            overlap or a wall of no thickness.

    Warns:
        AccuracyWarning: Curved faces in 3D become flat triangles through their nodes.

    Example:
        An SU2 mesh of one triangle:

        >>> from pathlib import Path
        >>> import jaxsbp as sbp
        >>> rows = ["NDIME= 2", "NELEM= 1", "5 0 1 2", "NPOIN= 3", "0 0", "2 0", "0 1"]
        >>> _ = Path("triangle.su2").write_text("\n".join(rows))
        >>> domain = sbp.read_domain("triangle.su2")
        >>> domain.upper.tolist(), domain.contains([[0.5, 0.25], [1.5, 0.75]]).tolist()
        ([2.0, 1.0], [True, False])
    """
    options = ReaderOptions(encoding=encoding)
    with named_in_errors(path) as file:
        if (mesh := read_mesh(file, options)) is None:
            raise InputError("This is not a mesh. Read an outline with read_shape.")
        return domain_of(mesh)


def domain_of(mesh: Mesh) -> Domain:
    """The region of a mesh in 2D or 3D, with the names of its boundaries."""
    if mesh.unread:
        raise InputError(mesh.unread)
    if in_space(mesh):
        return solid_domain(mesh)
    if mesh.solids:
        raise InputError("The mesh has solid elements, but its nodes lie in a plane. Give x, y, z.")
    return plane_domain(mesh)


def in_space(mesh: Mesh) -> bool:
    return mesh.points.shape[1] == 3 and not is_flat(mesh.points)
