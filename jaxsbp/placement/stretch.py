"""The lengths in which nodes move, so that a stretched cloud stays stretched."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsbp.cutcells.cloud import Cloud, CloudError
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.neighbours import local_spacing


class Stretch(NamedTuple):
    """The metric that construction finds in a cloud, in the order of the given points.

    Attributes:
        spacing: The spacing along the layers.
        finest: The spacing across them.
        stretched: The nodes that have a metric, and their neighbours.
        layered: Those of them that lie in rows along a wall, and not in a box that is stretched
            as a whole.
        metric: G, for which `gaps @ G` is an even cloud.
        frame: The scale of each axis in a box that is stretched as a whole.
        neighbours: The nodes that are nearest in the metric.
    """

    spacing: Float[np.ndarray, " nodes"]
    finest: Float[np.ndarray, " nodes"]
    stretched: Bool[np.ndarray, " nodes"]
    layered: Bool[np.ndarray, " nodes"]
    metric: Float[np.ndarray, "nodes dim dim"]
    frame: Float[np.ndarray, " dim"]
    neighbours: Int[np.ndarray, "nodes near"]

    @staticmethod
    def of(geometry: HostGeometry, points: Points) -> "Stretch":
        count, dim = points.shape
        try:
            cloud = Cloud(geometry.origin + points, geometry, 1)
        except CloudError:
            # Repair also moves nodes that are too few to have a metric, or that lie on a line.
            cloud = None
        if cloud is None or not cloud.stretched:
            h, none = local_spacing(points), np.zeros(count, bool)
            identity = np.broadcast_to(np.eye(dim), (count, dim, dim))
            return Stretch(h, h, none, none, identity, np.ones(dim), np.zeros((count, 0), int))
        rank = np.argsort(cloud.order)
        neighbours = cloud.order[cloud.neighbours(rank)[:, 1:]]
        layered = cloud.layered[rank]
        layered = layered | layered[neighbours].any(axis=1)
        spacing, finest = cloud.spacing[rank], cloud.finest[rank]
        if layered.any():
            # At an edge a layer is as fine along the wall as across it, and so has no metric.
            layered |= spacing < np.median(spacing[layered]) / 2
        stretched = layered | (cloud.frame.max() > 1)
        return Stretch(
            spacing, finest, stretched, layered, cloud.metric[rank], cloud.frame, neighbours
        )

    @property
    def units(self) -> Float[np.ndarray, "nodes dim dim"]:
        """The symmetric U that turns a step in spacings into one in space.

        A node in a wall layer moves no further along the wall than across it. A longer move would
        break its column, and leave its row if the wall is curved.
        """
        along = self.spacing[:, None, None] * np.linalg.inv(self.metric)
        across = self.finest[:, None, None] * np.eye(len(self.frame))
        return np.where(self.layered[:, None, None], across, along)

    @property
    def volumes(self) -> Float[np.ndarray, " nodes"]:
        return self.spacing ** len(self.frame) / np.linalg.det(self.metric)


def applied(matrices: np.ndarray, vectors: Points) -> Points:
    """Each node's matrix times its vector."""
    return np.einsum("nab,nb->na", matrices, vectors)
