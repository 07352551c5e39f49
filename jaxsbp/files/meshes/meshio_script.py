"""Read a mesh with meshio, and write its arrays to standard output. Runs in its own process."""

import io
import json
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

# What the arrays hold: a type of element or "nodes", its dimension, its names, and the nodes.
Entry = tuple[str, int, list[str], Any]


def entries(mesh: Any) -> Iterator[Entry]:
    """Groups are named sets, or the whole numbers with which some formats mark their lines."""
    for name, nodes in mesh.point_sets.items():
        yield "nodes", 0, [str(name)], nodes
    for k, block in enumerate(mesh.cells):
        if block.dim:
            yield block.type, block.dim, [], [] if "polyhedron" in block.type else block.data
        if block.dim != 1:
            continue
        for name, rows in mesh.cell_sets.items():
            if k < len(rows) and rows[k] is not None:
                yield block.type, 1, [name], block.data[np.asarray(rows[k], int)]
        for key, marks in mesh.cell_data.items():
            if key.endswith((":tag", ":ref", ":physical", ":index", "cell_tags")):
                for mark in set(marks[k].tolist()) - {0}:
                    names = getattr(mesh, "cell_tags", {}).get(mark, [str(mark)])
                    yield block.type, 1, list(names), block.data[marks[k] == mark]


def main(path: str, elements: str) -> None:
    output, sys.stdout = sys.stdout.buffer, sys.stderr
    import meshio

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
