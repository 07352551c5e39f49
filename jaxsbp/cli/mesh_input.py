"""The nodes and the domain that a mesh gives when it is the source of a command."""

from argparse import Namespace
from typing import Any

import numpy as np

from jaxsbp.errors import InputError
from jaxsbp.files.domains import domain_of
from jaxsbp.files.meshes.elements import Mesh
from jaxsbp.files.meshes.formats import read_mesh
from jaxsbp.files.meshes.volumes import mesh_volume
from jaxsbp.files.options import ReaderOptions
from jaxsbp.files.paths import named_in_errors
from jaxsbp.geometry.domain import Domain
from jaxsbp.geometry.solid import MAX_VOLUME_ERROR

# The options by which a user says what the domain is.
_DOMAIN = ("box", "shape", "level_set", "hole", "naca")
_REMEDY = "Give its surface as an STL file with --shape and --inside, or accept a box with --box."


def mesh_domain(
    options: Namespace, nodes: np.ndarray, notes: dict[str, Any]
) -> tuple[np.ndarray, Domain | None]:
    """A 2D mesh's outline, and its nodes less those that only build the model.

    Other nodes stay as they are, and get no domain. A 3D mesh must then fill the box round it.
    """
    chosen = any(getattr(options, name) for name in _DOMAIN)
    if options.mesh or options.decimal or (chosen and options.columns):
        return nodes, None
    with named_in_errors(options.source) as file:
        reading = ReaderOptions(options.columns, None, options.encoding, options.skip_lines)
        mesh = read_mesh(file, reading, elements=nodes.shape[1] == 2 or not chosen)
        if mesh is None:
            return nodes, None
        if nodes.shape[1] == 3:
            notes["caution"] = "A 3D mesh gives its nodes only. Give its surface as --shape."
        if nodes.shape[1] == 3 and chosen:
            return nodes, None
        if mesh.unread and not (chosen and not mesh.faces):
            raise InputError(mesh.unread)
        if nodes.shape[1] == 3 and (mesh.solids or mesh.faces):
            notes["mesh_volume"] = _checked_volume(mesh, float(np.ptp(nodes, axis=0).prod()))
        if nodes.shape[1] == 3 or mesh.solids or not mesh.faces:
            if nodes.shape[1] == 2 and not chosen:
                notes["caution"] = "The mesh has no 2D faces, so the domain is the box round it."
            return nodes, None
        domain = domain_of(mesh)
    used = np.unique(np.concatenate([block.nodes.ravel() for block in mesh.faces]))
    points = mesh.points[used, :2]
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    if len(points) < len(nodes):
        notes["unused_or_repeated_nodes"] = len(nodes) - len(points)
    return points, domain


def _checked_volume(mesh: Mesh, box: float) -> float:
    try:
        volume = mesh_volume(mesh)
    except InputError as error:
        raise InputError(
            "The mesh has faces in 3D but no solid elements, and its faces do not enclose one "
            f"volume, so its domain is not known. {_REMEDY}"
        ) from error
    if not abs(box - volume) <= MAX_VOLUME_ERROR * volume:
        raise InputError(
            f"The mesh has a volume of {volume:.6g}, but a 3D mesh gives only its nodes, and the "
            f"box round them has a volume of {box:.6g}. {_REMEDY}"
        )
    return volume
