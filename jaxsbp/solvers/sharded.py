"""A step of an implicit method, as one kernel on fields that stay in their shards."""

from collections.abc import Callable
from operator import matmul
from typing import Any

import jax
from jax.tree_util import Partial

from jaxsbp.core.compilation import kernel
from jaxsbp.core.modules import replaced
from jaxsbp.core.numbering import to_shards, with_numbering
from jaxsbp.core.padding import trim
from jaxsbp.solvers.linear import LinearSolver
from jaxsbp.solvers.ordering import Affine
from jaxsbp.solvers.resident import InShards, on_padded_fields
from jaxsbp.solvers.system import System


@kernel("step", iterative=True)
def in_shards(step: Callable[..., Any], system: System, *arguments: Any) -> Any:
    """`step(system, solver, *arguments)` by GMRES, where each field is as `to_shards` gives it."""
    assert system.pattern is not None
    inner = Partial(step, _renumbered(system), LinearSolver("gmres"))
    sizes = len(system.mass), len(system.pattern.order)
    return on_padded_fields(inner, system.pattern.devices, *sizes, 0.0, arguments)


def _renumbered(system: System) -> System:
    """The system on fields in the inner order. Only a kernel can divide those without padding."""
    pattern, resident, count = system.pattern, system.resident, len(system.mass)
    assert pattern is not None
    fields = {
        name: m.method if isinstance(m, InShards) else m for name, m in resident._asdict().items()
    }
    if load := fields["load"]:
        product = Partial(matmul, fields["jacobian"](None, None))
        fields |= {"rhs": Affine(product, load), "load": None}
    nodal = {"mass": system.mass, "nodes": system.nodes}
    fields |= jax.tree.map(lambda a: trim(to_shards(pattern, a), count), nodal)
    return replaced(system, **fields, pattern=with_numbering(pattern, resident=True))
