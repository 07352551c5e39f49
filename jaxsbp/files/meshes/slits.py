"""Find the slits of a mesh: walls of no thickness, along which its nodes are doubled."""

import numpy as np
from jaxtyping import Int

from jaxsbp.core.checks import located
from jaxsbp.errors import InputError, warn
from jaxsbp.files.meshes.elements import Mesh, edges_of, face_rings

_REMEDY = (
    "Give it a thickness or, if it is no wall, merge the nodes along it. Otherwise the domain "
    "would run through it."
)


def check_slits(mesh: Mesh, place: Int[np.ndarray, " nodes"]) -> None:
    """Refuse a slit that has a name, and warn of one that ends inside the mesh.

    Nodes that coincide have the same `place`. A nameless cut right across the mesh is a seam
    between pieces that were not merged, and is closed.
    """
    if not mesh.faces or place.max() + 1 == len(place):
        return
    edges = edges_of(face_rings(mesh))
    edges, uses = np.unique(edges, axis=0, return_counts=True)
    edges = edges[(uses == 1) & (place[edges[:, 0]] != place[edges[:, 1]])]

    def keys(pairs: np.ndarray) -> np.ndarray:
        return np.sort(place[pairs], axis=1) @ [len(place), 1]

    _, twin, copies = np.unique(keys(edges), return_inverse=True, return_counts=True)
    if not len(slit_edges := edges[copies[twin] > 1]):
        return
    lines = (block for block in mesh.blocks if block.corners == 2 and block.names)
    named = (b for b in lines if np.isin(keys(edges_of([b.chains()])), keys(slit_edges)).any())
    names = [name for block in named for name in block.names]
    names += [
        name for name, own in mesh.node_sets if len(own) > 1 and np.isin(own, slit_edges).all()
    ]
    if names:
        raise plate_error(names)
    # At a tip, both sides of the slit end in the same node.
    ends = np.column_stack([np.repeat(keys(slit_edges), 2), slit_edges.ravel()])
    ends, count = np.unique(ends, axis=0, return_counts=True)
    for tip in ends[count > 1, 1][:1]:
        warn_of_slit(mesh.points[tip, :2])


def plate_error(names: list[str]) -> InputError:
    return InputError(
        f"The boundary {', '.join(map(repr, dict.fromkeys(names)))} is a plate of no "
        f"thickness, with doubled nodes. {_REMEDY}"
    )


def warn_of_slit(tip: np.ndarray) -> None:
    warn(
        f"The mesh has a slit of doubled nodes that ends at {located(tip)}, and the domain runs "
        "through it. If it is a wall, give it a thickness."
    )
