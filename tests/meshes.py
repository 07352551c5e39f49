"""Small cases for files and plots: operators, a mesh with a hole, and Gmsh's text formats."""

from functools import cache

import numpy as np

import jaxsbp as sbp


@cache
def plate_operators():
    """The unit square, less a thin plate and a square."""
    plate = sbp.Box([0.25, 0.7495], [0.75, 0.7505], name="plate")
    domain = sbp.Domain([0, 0], [1, 1], ~plate - sbp.Box([0.4, 0.2], [0.6, 0.4], name="é$"))
    return sbp.operators(sbp.jittered_grid(domain, 20, seed=0), domain, degree=2)


def holed_square(n):
    """[0, 3]² less [1, 2]², in n by n squares: points, triangles and named lines."""
    index = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    points, a, b = 3 * np.indices(index.shape).reshape(2, -1).T / n, n // 3, 2 * n // 3
    quads = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], axis=2)
    kept = np.ones((n, n), bool)
    kept[a:b, a:b] = False
    wall = np.r_[index[a:b, a], index[b, a:b], index[b:a:-1, b], index[a, b:a:-1]]
    lines = {
        "inlet": np.column_stack([index[0, :a], index[0, 1 : a + 1]]),
        "wall $1": np.column_stack([wall, np.roll(wall, 1)]),
    }
    return points, quads[kept][:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3), lines


def gmsh_text(points, triangles, lines, version):
    def section(name, rows):
        return (
            f"${name}\n" + "".join(" ".join(map(str, row)) + "\n" for row in rows) + f"$End{name}\n"
        )

    blocks = [(1, k, cells + 1) for k, cells in enumerate(lines.values(), 1)] + [
        (2, 9, triangles + 1)
    ]
    total, count, tags = sum(len(b[2]) for b in blocks), len(points), iter(range(1, 10**9))
    xyz = [(f"{x:.17g}", f"{y:.17g}", 0) for x, y in points]
    names = [(1, k, f'"{name}"') for k, name in enumerate(lines, 1)]
    text = section("MeshFormat", [(version, 0, 8)]) + section(
        "PhysicalNames", [[len(names)], *names]
    )
    if version == "2.2":
        cells = [(next(tags), dim, 2, k, k, *cell) for dim, k, block in blocks for cell in block]
        nodes = [(k, *x) for k, x in enumerate(xyz, 1)]
        return text + section("Nodes", [[count], *nodes]) + section("Elements", [[total], *cells])
    entities = [(0, len(lines), 1, 0), *((k, 0, 0, 0, 3, 3, 0, 1, k, 0) for _, k, _ in blocks)]
    nodes, cells = [(len(blocks), count, 1, count)], [(len(blocks), total, 1, total)]
    for (dim, k, block), own in zip(blocks, np.array_split(range(count), len(blocks)), strict=True):
        nodes += [(dim, k, 0, len(own)), *(own[:, None] + 1), *(xyz[i] for i in own)]
        cells += [(dim, k, dim, len(block)), *((next(tags), *cell) for cell in block)]
    return (
        text + section("Entities", entities) + section("Nodes", nodes) + section("Elements", cells)
    )


def gmsh_elements(points, cells):
    """Format 2.2, from Gmsh's type number, the name or "", and the nodes of each block."""
    dims = {1: 1, 8: 1, 26: 1, 27: 1, 28: 1, 63: 1}
    names = [f'{dims.get(kind, 2)} {k} "{n}"' for k, (kind, n, _) in enumerate(cells, 1) if n]
    xyz = np.pad(points, [(0, 0), (0, 3 - points.shape[1])]).tolist()
    rows = [
        [kind, 2, k * bool(name), k, *row]
        for k, (kind, name, nodes) in enumerate(cells, 1)
        for row in (np.array(nodes) + 1).tolist()
    ]
    nodes, rows = (
        [" ".join(map(str, [k, *x])) for k, x in enumerate(own, 1)] for own in (xyz, rows)
    )
    sections = {"PhysicalNames": names, "Nodes": nodes, "Elements": rows}
    lines = (f"${n}\n{len(own)}\n" + "\n".join(own) + f"\n$End{n}\n" for n, own in sections.items())
    return "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + "".join(lines)


def voxel_surface(filled):
    """The outward triangles round the true entries of a 3D array."""
    triangles, padded, unit = [], np.pad(filled, 1).astype(int), np.eye(3)
    for axis in range(3):
        jump, u, v = np.diff(padded, axis=axis), unit[axis - 2], unit[axis - 1]
        for index in np.argwhere(jump):
            quad = (index - 1 + unit[axis] + np.array([0 * u, u, u + v, v]))[:: -jump[*index]]
            triangles += [quad[[0, 1, 2]], quad[[0, 2, 3]]]
    return np.array(triangles)


def soup(triangles, **options):
    """A polyhedron in which every triangle has vertices of its own."""
    corners = np.arange(3 * len(triangles)).reshape(-1, 3)
    return sbp.Polyhedron(triangles.reshape(-1, 3), corners, **options)


NOTCHED = voxel_surface(np.arange(8).reshape(2, 2, 2) < 7)


@cache
def notched_operators():
    """Round a cube of side 2 that lacks one octant."""
    domain = sbp.Domain([-1] * 3, [3] * 3, ~soup(NOTCHED, name="body"))
    return sbp.operators(sbp.jittered_grid(domain, 7, seed=0), domain, degree=1)
