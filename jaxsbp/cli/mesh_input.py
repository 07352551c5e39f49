"""The nodes, the domain or the body that a mesh gives to a command."""

from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsbp.errors import InputError
from jaxsbp.files.domains import domain_of, in_space
from jaxsbp.files.meshes.elements import Mesh, first_copies, used_nodes
from jaxsbp.files.meshes.formats import read_mesh
from jaxsbp.files.meshes.volumes import mesh_surface, polyhedron_of, polyhedron_volume
from jaxsbp.files.options import ReaderOptions
from jaxsbp.files.paths import named_in_errors
from jaxsbp.geometry.domain import Domain
from jaxsbp.geometry.polyhedron import Polyhedron

# The options by which a user says what the domain is.
_DOMAIN = ("box", "shape", "level_set", "hole", "naca")
# A surface may bring a few nodes that no face uses, such as centres of arcs. More are a cloud.
MAX_SPARE_FRACTION = 0.1


class Source(NamedTuple):
    """A mesh gives nodes and a domain, a table only nodes, and a closed surface only a body."""

    nodes: np.ndarray | None
    domain: Domain | None = None
    body: Polyhedron | None = None


def mesh_source(options: Namespace, nodes: np.ndarray, notes: dict[str, Any]) -> Source:
    """A mesh's domain, and its nodes less those that only build the model.

    Other nodes stay as they are, and so do those of a 3D mesh if the options give the domain.
    """
    chosen = any(getattr(options, name) for name in _DOMAIN)
    if options.mesh or options.decimal or (chosen and options.columns):
        return Source(nodes)
    with named_in_errors(options.source) as file:
        reading = ReaderOptions(options.columns, None, options.encoding, options.skip_lines)
        if (mesh := read_mesh(file, reading)) is None:
            return Source(nodes)
        spatial = nodes.shape[1] == 3
        if spatial and _is_surface(mesh):
            return Source(None, body=_body(mesh))
        if spatial and chosen:
            notes["caution"] = "The options give the domain, and the 3D mesh gives only its nodes."
            return Source(nodes)
        if mesh.unread and not (chosen and not mesh.faces):
            raise InputError(mesh.unread)
        if not (mesh.solids or mesh.faces) or (mesh.solids and not spatial):
            if not chosen:
                notes["caution"] = (
                    f"The mesh has no {nodes.shape[1]}D elements, so the domain is its box."
                )
            return Source(nodes)
        domain = domain_of(mesh)
    if spatial:
        shape, box = domain.shape, float(np.prod(domain.upper - domain.lower))
        notes["mesh_volume"] = polyhedron_volume(shape) if isinstance(shape, Polyhedron) else box
    only_boundary = spatial and not mesh.solids
    used = np.arange(len(nodes)) if only_boundary else used_nodes(mesh.solids or mesh.faces)
    points = mesh.points[np.unique(first_copies(mesh.points, used)[used]), : domain.dim]
    if len(points) < len(nodes):
        notes["unused_or_repeated_nodes"] = len(nodes) - len(points)
    return Source(points, domain)


def mesh_body(path: Path) -> Polyhedron | None:
    """What a 3D mesh fills or encloses, or None if the file is something else."""
    with named_in_errors(path) as file:
        mesh = read_mesh(file, ReaderOptions())
        return _body(mesh) if mesh and in_space(mesh) else None


def _body(mesh: Mesh) -> Polyhedron:
    return polyhedron_of(mesh_surface(mesh), mesh).named("body")


def _is_surface(mesh: Mesh) -> bool:
    if mesh.solids or mesh.filled or mesh.unread or not mesh.faces:
        return False
    return len(used_nodes(mesh.faces)) >= (1 - MAX_SPARE_FRACTION) * len(mesh.points)
