"""The nodes of a Gmsh file of version 2 or 4.1."""

import numpy as np
from numpy.typing import NDArray

from jaxsbp.errors import InputError
from jaxsbp.files import limits
from jaxsbp.files.meshes.gmsh_sections import GmshFile, Section, damaged


def gmsh_nodes(file: GmshFile) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The tags (N,) by which elements refer to nodes, ascending, and the points (N, 3)."""
    if file.version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(
            f"Gmsh format {file.version[:10]} is not read. "
            "Convert it with: gmsh old.msh -save -format msh41 -o new.msh"
        )
    section = file.section("Nodes") or file.section("ParametricNodes")
    if section is None:
        raise InputError("The Gmsh file has no $Nodes section. Mesh the model, then save it.")
    blocks = _version_4(section) if file.version == "4.1" else _version_2(section)
    section.finish()
    tags, points = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    unique, order = np.unique(tags, return_index=True)
    if len(unique) < len(tags):
        raise damaged(section.name, "gives two nodes the same tag")
    return unique, points[order]


def _version_2(section: Section) -> list[list[NDArray]]:
    count = section.text_count()
    limits.check_node_count(count)
    if section.name == "Nodes":
        return [section.records(count, ("int", 1), ("double", 3))]
    blocks = []
    for _ in range(count):
        tag, point, entity = section.records(1, ("int", 1), ("double", 3), ("int", 2))
        # Only curves and surfaces give their nodes parameters.
        if entity[0, 0] in (1, 2):
            section.records(1, ("double", int(entity[0, 0])))
        blocks.append([tag, point])
    return blocks


def _version_4(section: Section) -> list[list[NDArray]]:
    block_count, total, _, _ = section.integers("size", 4)
    limits.check_node_count(total)
    blocks = []
    for _ in range(block_count):
        dimension, _, parametric = section.integers("int", 3)
        (count,) = section.integers("size", 1)
        if not 0 <= dimension <= 3:
            raise damaged(section.name, f"has an entity of dimension {dimension}")
        (tags,) = section.records(count, ("size", 1))
        (values,) = section.records(count, ("double", 3 + (dimension if parametric else 0)))
        blocks.append([tags, values[:, :3]])
    if sum(len(tags) for tags, _ in blocks) != total:
        raise damaged(section.name, f"does not hold the {total} nodes that it announces")
    return blocks
