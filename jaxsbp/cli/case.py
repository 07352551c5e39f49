"""From the options to a domain, and to the nodes of a file if it holds any."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import and_, or_
from pathlib import Path
from typing import Any

import numpy as np

from jaxsbp.cli.expression import parse_level_set
from jaxsbp.cli.mesh_input import mesh_body, mesh_source
from jaxsbp.cli.options import READER_OPTIONS
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InputError
from jaxsbp.files import read_domain, read_nodes, read_shape
from jaxsbp.files.archive import holds_operators
from jaxsbp.files.options import ReaderOptions, refuse_unused
from jaxsbp.files.shapes import holds_body
from jaxsbp.files.surfaces import SURFACE_SUFFIXES
from jaxsbp.geometry.airfoils import naca
from jaxsbp.geometry.domain import Domain
from jaxsbp.geometry.outlines import Outline, outline_points
from jaxsbp.geometry.polyhedron import Polyhedron
from jaxsbp.geometry.primitives import Ball, Box
from jaxsbp.geometry.shape import Combination, Shape, widened
from jaxsbp.geometry.solid import Solid

# By dimension, how far the default box reaches beyond the bodies, over their width.
DEFAULT_MARGIN = {2: 1.0, 3: 0.3}


@dataclass
class Case:
    """`nodes` is None if they are to be generated. `notes` go into the report."""

    domain: Domain
    nodes: np.ndarray | None
    bodies: list[Shape]
    notes: dict[str, Any] = field(default_factory=dict)


def read_case(options: Namespace) -> Case:
    reading = {name: getattr(options, name) for name in READER_OPTIONS}
    source = options.source
    files = [(file, {} if source else reading) for file in options.shape or ()]
    nodes, mesh_region, surface, notes = None, None, None, dict[str, Any]()
    if source and holds_operators(source):
        raise InputError(f"{source} holds finished operators. Give a file of nodes or a shape.")
    if source and holds_body(source, ReaderOptions(**reading)):
        files.insert(0, (source, reading))
    elif source:
        nodes, mesh_region, surface = mesh_source(options, read_nodes(source, **reading), notes)
    if options.mesh:
        mesh_region = read_domain(options.mesh)
    bodies = _bodies(options, files, surface)
    lower, upper = _box(options, nodes, mesh_region, bodies)
    parts = [
        parse_level_set(text, len(lower)).named("level-set") for text in options.level_set or ()
    ]
    for *centre, radius in options.hole or ():
        if len(centre) != len(lower):
            raise InputError(f"--hole takes the centre's {len(lower)} coordinates and the radius.")
        parts.append(~Ball(centre, radius, name="hole"))
    if bodies:
        parts.append(reduce(or_, bodies) if options.inside else ~reduce(or_, bodies))
    if mesh_region is not None:
        if mesh_region.dim != len(lower):
            raise InputError(
                f"The mesh is {mesh_region.dim}D. Give --box {2 * mesh_region.dim} numbers."
            )
        if mesh_region.shape is not None:
            parts.append(mesh_region.shape)
        if np.any(lower < mesh_region.lower) or np.any(upper > mesh_region.upper):
            parts.append(Box(mesh_region.lower, mesh_region.upper))
    if solids := [body for body in bodies if isinstance(body, Solid | Polyhedron)]:
        notes["geometric_error"] = max(body.error for body in solids)
        notes["volume_error"] = max((body.volume_error for body in solids), key=abs)
    shape, periodic = reduce(and_, parts) if parts else None, _periodic(options, len(lower))
    if any(periodic) and nodes is not None and mesh_region is not None:
        # A mesh has the nodes of a seam on both sides.
        on_upper = upper - nodes <= TUNING.outside_tolerance * (upper - lower)
        nodes = nodes[~on_upper[:, periodic].any(axis=1)]
    return Case(Domain(lower, upper, shape, periodic=periodic), nodes, bodies, notes)


def _periodic(options: Namespace, dim: int) -> list[bool]:
    for axis in set(options.periodic or ()) - set("xyz"[:dim]):
        raise InputError(
            f"The domain is {dim}D, and has no axis {axis}. Leave it out of --periodic."
        )
    return [axis in (options.periodic or ()) for axis in "xyz"[:dim]]


def outlines_in(shapes: Sequence[Shape]) -> Iterator[Outline]:
    for shape in shapes:
        if isinstance(shape, Outline):
            yield shape
        elif isinstance(shape, Combination):
            yield from outlines_in(shape.parts)


def bounding_box(bodies: list[Shape]) -> np.ndarray:
    """The corners of the box round all bodies."""
    points = [np.array([b.lower, b.upper]) for b in bodies if isinstance(b, Solid | Polyhedron)]
    points += map(outline_points, outlines_in(bodies))
    return np.array([np.vstack(points).min(axis=0), np.vstack(points).max(axis=0)])


def _bodies(
    options: Namespace, files: list[tuple[Path, dict[str, Any]]], surface: Shape | None
) -> list[Shape]:
    given = {name: getattr(options, name) for name in ("chord", "angle", "position")}
    placing = {name: value for name, value in given.items() if value is not None}
    bodies = []

    def add_mesh(body: Shape) -> None:
        refuse_unused("outlines", **placing)
        refuse_unused("STL, OBJ and PLY files", resolution=options.resolution)
        bodies.append(body)

    if surface:
        add_mesh(surface)
    for file, reading in files:
        plain = not any(value is not None for value in reading.values())
        if plain and file.suffix.lower() not in SURFACE_SUFFIXES and (body := mesh_body(file)):
            add_mesh(body)
        else:
            bodies.append(
                read_shape(file, name="body", resolution=options.resolution, **placing, **reading)
            )
    if options.naca is not None:
        bodies.append(naca(options.naca, name="body", **placing))
    if not bodies and (placing or options.inside or options.resolution):
        raise InputError(
            "--inside, --chord, --angle, --position and --resolution apply to a body, and none is "
            "given. Name an outline with --shape."
        )
    if len({body.dim for body in bodies}) > 1:
        raise InputError("Some bodies are 2D and some are 3D. Give bodies of one kind.")
    return bodies


def _box(
    options: Namespace, nodes: np.ndarray | None, mesh_region: Domain | None, bodies: list[Shape]
) -> np.ndarray:
    if options.box:
        if len(options.box) not in (2, 4, 6) or (np.diff(options.box)[::2] <= 0).any():
            raise InputError("--box takes X0 X1, then Y0 Y1 and Z0 Z1, each with the lower first.")
        return np.reshape(options.box, (-1, 2)).T
    if mesh_region is not None:
        return np.array([mesh_region.lower, mesh_region.upper])
    if options.periodic:
        raise InputError("--periodic takes its periods from the box. Give --box.")
    if nodes is not None and not options.inside:
        if not np.ptp(nodes, axis=0).all():
            raise InputError("All nodes share a coordinate. Spread them through the domain.")
        return np.array([nodes.min(axis=0), nodes.max(axis=0)])
    if not bodies:
        raise InputError("There is no domain. Give a file of nodes, a mesh, a shape or --box.")
    box = bounding_box(bodies)
    return widened(box, TUNING.body_box_margin if options.inside else DEFAULT_MARGIN[box.shape[1]])
