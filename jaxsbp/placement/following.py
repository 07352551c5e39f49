"""Take a cloud to a distant shape in stages: carry it, let it relax, and plan again."""

from typing import Any, NamedTuple

import numpy as np

from jaxsbp.construction.options import Options
from jaxsbp.construction.plan import plan_stages
from jaxsbp.construction.records import Plan
from jaxsbp.core.checks import listed, located
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.errors import InfeasibleNormError, InputError
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.carrying import carried
from jaxsbp.placement.constraints import NodeConstraints, host_nodes
from jaxsbp.placement.neighbours import neighbours
from jaxsbp.placement.parameters import Parametrisation, Vector
from jaxsbp.placement.relaxation import relaxed
from jaxsbp.placement.repair import repair_nodes
from jaxsbp.placement.stretch import Stretch
from jaxsbp.placement.subsets import PACKING_DISTANCE, separated

# A shape that lies more stages away than this is out of reach.
MAX_STAGES = 32


class LostNodesError(InputError):
    """The nodes cannot follow the boundary so far."""


class Station(NamedTuple):
    """Parameters, with their domain, a cloud in it, and the plan for both."""

    x: Vector
    domain: Domain
    nodes: Points
    plan: Plan


class Follower:
    """It keeps the relative spacing, the layers and the depths that the cloud has at `start`."""

    def __init__(self, shapes: Parametrisation, nodes: Any, degree: int) -> None:
        self.shapes, self.degree = shapes, degree
        geometry = host_geometry(domain := shapes.domain(shapes.like))
        nodes = host_nodes(nodes, geometry)
        self.start = self.planned(shapes.start, domain, nodes)
        cloud = Cloud(nodes, geometry, 1)
        self.spacing = cloud.spacing[np.argsort(cloud.order)]
        self.stretch = Stretch.of(geometry, nodes - geometry.origin)
        self.constraints = NodeConstraints(geometry, nodes, ~self.stretch.layered)

    def planned(self, x: Vector, domain: Domain, nodes: Points) -> Station:
        """The plan has spare padding, so that the next one rarely compiles again."""
        options = Options(self.degree, overallocate=True)
        return Station(x, domain, nodes, plan_stages(nodes, domain, options)[0])

    def walk(self, station: Station, x: Vector, stages: int = MAX_STAGES) -> Station:
        """The station at x. It raises if a shape on the way is none, or the nodes cannot follow."""
        goal = self.shapes.domain(self.shapes.params(x))
        for _ in range(stages):
            share, domain, stage = 1.0, goal, x
            while not (found := _strained(station, domain))[1].max() <= TUNING.max_stage_strain:
                # Half of the stages are spare, since the strain may grow on the way.
                if (share := share / 2) * stages < 2:
                    raise _lost(station.nodes, ~(found[1] <= TUNING.max_stage_strain))
                stage = station.x + share * (x - station.x)
                domain = self.shapes.domain(self.shapes.params(stage))
            station = self._settled(stage, domain, *found)
            if share == 1:
                return station
        raise _lost(station.nodes, found[1] == found[1].max())

    def _settled(self, x: Vector, domain: Domain, nodes: Points, strain: np.ndarray) -> Station:
        """Strain would build up from stage to stage, so each node relaxes in proportion to it."""
        geometry = host_geometry(domain)
        points = self._relaxed(geometry, nodes - geometry.origin, strain / TUNING.max_stage_strain)
        nodes = self.constraints(geometry, nodes, geometry.origin + points - nodes)
        if (outside := ~domain.contains(nodes)).any():
            raise _lost(nodes, outside)
        try:
            return self.planned(x, domain, nodes)
        except InfeasibleNormError:
            nodes = repair_nodes(nodes, domain, degree=self.degree, add=False)
            return self.planned(x, domain, nodes)

    def _relaxed(self, geometry: HostGeometry, points: Points, mobility: np.ndarray) -> Points:
        """Stretched parts stay, and an even subset of their nodes stands for them."""
        stretch, points = self.stretch, points.copy()
        rows, held = np.flatnonzero(~stretch.stretched), np.flatnonzero(stretch.stretched)
        if not len(rows):
            return points
        if len(held):
            held = held[np.argsort(-stretch.finest[held], kind="stable")]
            held = held[separated(points[held], PACKING_DISTANCE * stretch.spacing[held])]
        rows, mobility = np.append(rows, held), mobility * ~stretch.stretched
        points[rows] = relaxed(geometry, points[rows], lambda _: self.spacing[rows], mobility[rows])
        return points


def displacement(station: Station, nodes: Points) -> float:
    """The furthest that a node lies from its planned place, in its finest spacing."""
    plan = station.plan
    spacing = np.asarray(plan.cells.slack)[: plan.count] * plan.footprint.tables.extent.max()
    return float((np.linalg.norm(nodes - station.nodes, axis=1) / spacing).max())


def _strained(station: Station, domain: Domain) -> tuple[Points, np.ndarray]:
    """The carried nodes, and the greatest relative change in each one's gaps from others."""
    nodes = station.nodes
    moved = np.asarray(carried(station.plan, nodes, domain))
    others = neighbours(nodes)
    gaps, moves = nodes[others] - nodes[:, None], moved - nodes
    changes = np.linalg.norm(moves[others] - moves[:, None], axis=2)
    lengths = np.maximum(np.linalg.norm(gaps, axis=2), np.finfo(float).tiny)
    return moved, (changes / lengths).max(axis=1)


def _lost(nodes: Points, marked: np.ndarray) -> LostNodesError:
    return LostNodesError(
        f"Nodes {listed(np.flatnonzero(marked))} could not be carried with the boundary, the first "
        f"at {located(nodes[marked.argmax()])}. The step is too long, or a part of the domain is "
        "closing on them: set bounds, or generate new nodes for the present shape."
    )
