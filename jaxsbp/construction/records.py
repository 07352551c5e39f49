"""What `plan` decides, and what the stages of `build` hand on."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from jaxsbp.cutcells.footprint import Footprint
from jaxsbp.cutcells.integrals import Integrals
from jaxsbp.cutcells.quadrature import FaceQuadrature, Faults
from jaxsbp.cutcells.record import CutCellPlan
from jaxsbp.geometry.formula import Formula
from jaxsbp.geometry.images import Images
from jaxsbp.geometry.surfaces import Surfaces
from jaxsbp.norm.weights import NormPlan, Weights
from jaxsbp.stencils.fits import Fit
from jaxsbp.stencils.plan import StencilPlan

Structure = tuple[int, Formula, int, int, tuple[int, ...], tuple[str, ...], tuple[int, ...]]


class Plan(eqx.Module):
    """Every discrete choice for one cloud and domain, as `plan` returns it and `build` takes it.

    It serves while the nodes and the domain move a little, and it is a pytree, so it may be an
    argument of a jitted function. Its other fields are each stage's own record, and are private.

    Attributes:
        degree: The degree p to which derivatives are exact.
        count: The number of nodes.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> sbp.plan(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
        Plan(degree=2, nodes=144, dim=2)
    """

    cells: CutCellPlan
    stencils: StencilPlan
    norm: NormPlan
    footprint: Footprint
    degree: int = eqx.field(static=True)
    count: int = eqx.field(static=True)
    structure: Structure = eqx.field(static=True)
    images: Images = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"Plan(degree={self.degree}, nodes={self.count}, dim={self.structure[0]})"


class Stages(NamedTuple):
    """What a build computes before it assembles. `nodes` are padded, in the user's order."""

    nodes: Float[Array, "nodes dim"]
    quadrature: FaceQuadrature
    faults: Faults
    integrals: Integrals
    fits: tuple[Fit, ...]
    weights: Weights


def structure_of(surfaces: Surfaces) -> Structure:
    """What a domain must share with the one that was planned for."""
    tables = surfaces.tables
    counts = tables.first_field, tables.first_span, surfaces.span_counts
    triangles = tuple(part.connectivity.digest for part in surfaces.polyhedra)
    return len(tables.extent), tables.formula, *counts, triangles, tables.periodic
