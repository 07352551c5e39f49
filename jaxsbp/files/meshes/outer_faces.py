"""The faces of a 3D mesh that belong to only one element, with their names."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations

import numpy as np
from jaxtyping import Int

from jaxsbp.core.indexing import row_hashes
from jaxsbp.files.meshes.elements import Block, Mesh, distinct_elements, first_copies, used_nodes
from jaxsbp.files.meshes.facets import cone_volumes, lattice
from jaxsbp.files.meshes.slits import plate_error, warn_of_slit

# The corners of a face, in any order.
Key = frozenset[int]


def outer_faces(mesh: Mesh) -> list[Block]:
    """The faces round the solids, turned outwards, or the mesh's own faces if it has no solids.

    Nodes that coincide count as the first of them, so seams between unmerged pieces close.
    """
    faces = _unshared(list(_faces_of_solids(mesh))) if mesh.solids else mesh.faces
    if not faces:
        return []
    place = first_copies(mesh.points, used_nodes(faces))
    groups: dict[Key, dict[str, None]] = defaultdict(dict)
    for block in (block for block in mesh.faces if block.names):
        for corners in place[block.nodes[:, : block.corners]].tolist():
            groups[frozenset(corners)].update(dict.fromkeys(block.names))
    copies: dict[Key, list[tuple[int, int, list[int]]]] = defaultdict(list)
    for block in faces:
        for nodes in block.nodes.tolist():
            if len(key := frozenset(place[nodes[: block.corners]].tolist())) > 2:
                copies[key].append((block.corners, block.order, nodes))
    # A set of nodes takes in the rim of its faces, so it serves only where no faces have its name.
    taken = {name for block in mesh.faces for name in block.names}
    sets = [(name, own) for name, own in mesh.node_sets if name not in taken]
    if mesh.solids:
        doubled = {key: own for key, own in copies.items() if len(own) > 1}
        _check_seams(mesh, doubled, groups, sets)
        for key in (*doubled, *_halved_quadrilaterals(set(copies) - set(doubled))):
            copies.pop(key, None)
    members = [(name, set(place[own].tolist())) for name, own in sets]
    found = defaultdict(list)
    for key, ((corners, order, nodes), *_) in copies.items():
        names = dict.fromkeys([*groups.get(key, ()), *(n for n, own in members if key <= own)])
        found[corners, order, len(nodes), tuple(names)].append(nodes)
    return [Block(c, order, place[rows], names) for (c, order, _, names), rows in found.items()]


def _faces_of_solids(mesh: Mesh) -> Iterator[Block]:
    alike = defaultdict(list)
    for block in mesh.solids:
        alike[block.corners, block.order, block.nodes.shape[1], block.numbering].append(block)
    for blocks in alike.values():
        kind, nodes = blocks[0], np.vstack([block.nodes for block in blocks])
        nodes = nodes[distinct_elements(nodes[:, : kind.corners])]
        x = mesh.points[nodes[:, : kind.corners]] - mesh.points[nodes[:, :1]]
        faces = kind.face_columns()
        inward = np.sum([cone_volumes(x[:, own[:corners]]) for corners, own in faces], axis=0) < 0
        for corners, columns in faces:
            own = nodes[:, columns]
            mirror = _mirrored(corners, kind.order)[: len(columns)]
            yield Block(corners, kind.order, np.where(inward[:, None], own[:, mirror], own), ())


def _mirrored(corners: int, order: int) -> Int[np.ndarray, " nodes"]:
    """The order of a face's nodes in which it goes round the other way."""
    places = lattice(corners, order)
    return (places[:, None, ::-1] == places).all(axis=2).argmax(axis=1)


def _unshared(faces: list[Block]) -> list[Block]:
    corners = [np.sort(block.nodes[:, : block.corners], axis=1) for block in faces]
    keys = np.concatenate(
        [row_hashes(np.pad(own + 1, [(0, 0), (0, 4 - own.shape[1])])) for own in corners]
    )
    _, copy, uses = np.unique(keys, return_inverse=True, return_counts=True)
    alone = np.split(uses[copy] == 1, np.cumsum([len(own) for own in corners])[:-1])
    return [
        b._replace(nodes=b.nodes[own]) for b, own in zip(faces, alone, strict=True) if own.any()
    ]


def _halved_quadrilaterals(keys: set[Key]) -> Iterator[Key]:
    """Where a hexahedron meets two tetrahedra with no pyramid between: all three faces."""
    for key in (key for key in keys if len(key) == 4):
        if len(halves := [h for h in map(frozenset, combinations(key, 3)) if h in keys]) == 2:
            yield from (key, *halves)


def _check_seams(
    mesh: Mesh,
    doubled: dict[Key, list[tuple[int, int, list[int]]]],
    groups: dict[Key, dict[str, None]],
    sets: list[tuple[str, np.ndarray]],
) -> None:
    """As in 2D, refuse a slit that has a name, and warn of one that ends inside the mesh."""
    sides = {key: [set(nodes) for *_, nodes in own] for key, own in doubled.items()}
    slit = {key: own for key, own in sides.items() if own[0] != own[1]}
    on_slit = [node for own in slit.values() for side in own for node in side]
    names = [name for key in slit for name in groups.get(key, ())]
    names += [name for name, own in sets if len(own) > 2 and np.isin(own, on_slit).all()]
    if names:
        raise plate_error(names)
    if tips := [node for own in slit.values() for node in own[0] & own[1]]:
        warn_of_slit(mesh.points[tips[0]])
