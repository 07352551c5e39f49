"""The region that a 3D mesh fills, as a polyhedron with named faces."""

import numpy as np

from jaxsbp.core.checks import located
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InputError, warn
from jaxsbp.files.meshes.contacts import without_contacts
from jaxsbp.files.meshes.elements import Block, Mesh, used_nodes
from jaxsbp.files.meshes.facets import Surface, bulges, cone_volumes, triangulated
from jaxsbp.files.meshes.outer_faces import outer_faces
from jaxsbp.geometry.domain import Domain
from jaxsbp.geometry.host import COINCIDENT
from jaxsbp.geometry.polyhedron import Polyhedron, surface_of
from jaxsbp.geometry.shape import SIDE_NAMES

# The fraction by which the elements' volumes may differ from that within their surface. Rounded
# coordinates leave gaps of about this size between parts whose nodes do not match.
MAX_VOLUME_ERROR = 1e-5


def solid_domain(mesh: Mesh) -> Domain:
    """What the solids fill or, if there are none, what the faces enclose, in its own box."""
    surface = mesh_surface(mesh)
    x = surface.points[surface.triangles]
    box = np.array([x.min(axis=(0, 1)), x.max(axis=(0, 1))])
    zero = COINCIDENT * np.ptp(box, axis=0).max()
    sides = (np.abs(x[..., None] - box.T) <= zero).all(axis=1).reshape(-1, 6)
    # A named face along the box answers to the name of that side too.
    names = [
        own + (SIDE_NAMES[side],) if own and along else own
        for own, side, along in zip(surface.names, sides.argmax(1), sides.any(1), strict=True)
    ]
    shape = polyhedron_of(surface._replace(names=names), mesh)
    return Domain(box[0], box[1], None if sides.any(axis=1).all() and not any(names) else shape)


def mesh_surface(mesh: Mesh) -> Surface:
    """The boundary as triangles. Those of solids face outwards."""
    if mesh.unread:
        raise InputError(mesh.unread)
    if not (faces := outer_faces(mesh)):
        raise InputError(
            "The mesh has no solid elements, and no faces that enclose a volume. Gmsh saves those "
            "of a volume only if it is meshed in 3D and, if there are physical groups, lies in one."
        )
    points = mesh.points
    if not mesh.solids and _is_planar(points[used_nodes(faces)]):
        raise InputError(
            "The mesh is flat, but not in a plane of constant z. Turn it into one or, on the "
            "command line, choose its two coordinates with --columns."
        )
    tolerance = TUNING.outside_tolerance * np.ptp(points[used_nodes(faces)], axis=0).max()
    surface = triangulated(points, [_corners_only(block) for block in faces])
    height, place = max((bulges(points, block) for block in faces), key=lambda found: found[0])
    if height > tolerance:
        flat, surface = surface, triangulated(points, faces)
        order = max(block.order for block in faces)
        # The error of flat triangles falls with the square of their size.
        before, after = (
            enclosed_volume(own) if mesh.solids else polyhedron_volume(polyhedron_of(own, mesh))
            for own in (flat, surface)
        )
        warn(
            f"The mesh has curved faces, which bulge by up to {height:.3g} at {located(place)}. "
            "They become flat triangles through all their nodes, which changes the volume by about "
            f"{abs(before / after - 1) / (order**2 - 1):.1e} of itself. Refine the mesh there, or "
            "give the shape by a formula."
        )
    return without_contacts(surface, tolerance, mesh.parts) if mesh.solids else surface


def polyhedron_of(surface: Surface, mesh: Mesh) -> Polyhedron:
    """The surface on its own vertices, if it encloses just what the mesh's solids fill."""
    used, triangles = np.unique(surface.triangles, return_inverse=True)
    names = surface.names if any(surface.names) else None
    try:
        shape = Polyhedron(surface.points[used], triangles.reshape(-1, 3), face_names=names)
    except InputError as error:
        cause = "The faces round the elements" if mesh.solids else "With no solids, the faces"
        raise InputError(f"{cause} do not enclose a domain. {error}") from error
    filled, enclosed = enclosed_volume(surface), polyhedron_volume(shape)
    if mesh.solids and not abs(filled - enclosed) <= MAX_VOLUME_ERROR * enclosed:
        raise InputError(
            f"The elements have a volume of {filled:.9g} and their surface encloses "
            f"{enclosed:.9g}, so some of them overlap. Mesh the model again."
        )
    return shape


def enclosed_volume(surface: Surface) -> float:
    """By the divergence theorem, for triangles that face outwards."""
    x = surface.points[surface.triangles]
    return float(cone_volumes(x - x[0, 0]).sum())


def polyhedron_volume(shape: Polyhedron) -> float:
    closed = surface_of(shape)
    return enclosed_volume(Surface(closed.vertices, closed.corners[closed.kept], []))


def _is_planar(points: np.ndarray) -> bool:
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(spread[-1] <= TUNING.outside_tolerance * spread[0])


def _corners_only(block: Block) -> Block:
    return block._replace(order=1, nodes=block.nodes[:, : block.corners])
