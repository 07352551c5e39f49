"""Read a mesh with meshio, and write its arrays to standard output. Runs in its own process."""

import io
import json
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

# What the arrays hold: a type of element or "nodes", its dimension, its names, and the nodes.
Entry = tuple[str, int, list[str], Any]
# How the names of the fields that hold marks end.
MARKS = (":tag", ":ref", ":physical", ":index", "cell_tags", "CellEntityIds")


def entries(mesh: Any) -> Iterator[Entry]:
    """Groups are named sets, or the whole numbers with which some formats mark lines and faces."""
    in_space = mesh.points.shape[1] == 3 and np.ptp(mesh.points[:, 2]) > 0
    for name, nodes in mesh.point_sets.items():
        yield "nodes", 0, [str(name)], nodes
    for k, block in enumerate(mesh.cells):
        if block.dim:
            yield block.type, block.dim, [], [] if "polyhedron" in block.type else block.data
        if block.dim not in (1, 1 + in_space):
            continue
        for name, rows in mesh.cell_sets.items():
            if k < len(rows) and rows[k] is not None:
                yield block.type, block.dim, [name], block.data[np.asarray(rows[k], int)]
        for key, marks in mesh.cell_data.items():
            if key.endswith(MARKS):
                own = np.ravel(marks[k])
                for mark in set(own.tolist()) - {0, -1 if key == "CellEntityIds" else 0}:
                    names = getattr(mesh, "cell_tags", {}).get(mark, [str(mark)])
                    yield block.type, block.dim, list(names), block.data[own == mark]


def main(path: str, elements: str) -> None:
    output, sys.stdout = sys.stdout.buffer, sys.stderr
    import meshio

    # meshio 5.3 reads these solids, and then fails to look up their dimension.
    getattr(meshio._mesh, "topological_dimension", {}).update(wedge15=3, pyramid13=3)
    mesh, facts = meshio.read(path), {}
    # In Nastran this field names the coordinate system of a node.
    facts["systems"] = sorted(set(np.ravel(mesh.point_data.get("nastran:ref", [])).tolist()) - {0})
    if path.lower().endswith(".cgns"):
        import h5py

        with h5py.File(path) as file:
            zones = (name for name, zone in file["Base"].items() if isinstance(zone, h5py.Group))
            facts["zones"] = [name for name in zones if "GridCoordinates" in file["Base"][name]]
    found = list(entries(mesh)) if elements else []
    facts["kinds"] = [entry[:3] for entry in found]
    arrays, buffer = (np.asarray(entry[3], int) for entry in found), io.BytesIO()
    np.savez(buffer, *arrays, facts=json.dumps(facts), points=np.asarray(mesh.points, float))
    output.write(buffer.getvalue())


if __name__ == "__main__":
    main(*sys.argv[1:])
