"""Which part cuts each leaf."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.spatial import KDTree

from jaxsbp.core.team import WHOLE, Team
from jaxsbp.geometry.host import Points


class Partition(NamedTuple):
    """A place belongs to the part of the nearest of the `nodes`, whose padded number is `size`."""

    team: Team = WHOLE
    nodes: KDTree | None = None
    size: int = 0

    def divided(self, places: Points) -> list[Int[np.ndarray, " own"]]:
        """For each part of this process, which of the places are its own."""
        team, nodes = self.team, self.nodes
        if nodes is None or team.size == 1:
            return [np.arange(len(places))]
        owner = team.by_rows(
            lambda x: (nodes.query(x)[1] * team.size // self.size).astype(np.int32), places
        )
        return [np.flatnonzero(owner == part.index) for part in team.parts]


UNDIVIDED = Partition()
