"""The volume of a mesh in 3D."""

import numpy as np

from jaxsbp.files.meshes.elements import Mesh, distinct_elements
from jaxsbp.geometry.triangles import enclosed_volume

# By the number of corners, the tetrahedra that fill an element.
_TETRAHEDRA = {
    4: [[0, 1, 2, 3]],
    5: [[0, 1, 2, 4], [0, 2, 3, 4]],
    6: [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]],
    8: [[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]],
}


def mesh_volume(mesh: Mesh) -> float:
    """What the solids fill or, if there are none, what the faces enclose. Edges are straight."""
    if not mesh.solids:
        triangles = [b.nodes[:, [0, k, k + 1]] for b in mesh.faces for k in range(1, b.corners - 1)]
        fans = np.vstack(triangles)
        return enclosed_volume(mesh.points[fans[distinct_elements(fans)]])
    volume = 0.0
    for corners, tetrahedra in _TETRAHEDRA.items():
        if alike := [solid for solid in mesh.solids if solid.shape[1] == corners]:
            cells = np.vstack(alike)
            cells = cells[distinct_elements(cells)]
            for x in (mesh.points[cells[:, own]] for own in tetrahedra):
                volume += np.abs(np.linalg.det(x[:, 1:] - x[:, :1])).sum() / 6
    return float(volume)
