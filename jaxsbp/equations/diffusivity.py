"""A diffusivity at the nodes, and whether the nodes resolve it."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.construction.misfit import Misfit
from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import concrete, detached, located, nan_unless
from jaxsbp.core.padding import namespace
from jaxsbp.equations.data import Datum
from jaxsbp.equations.padded import padded_field
from jaxsbp.equations.transport import Flow
from jaxsbp.errors import InputError, warn

# Beside a tenfold jump, k misses its fits by about four times its own value.
MAX_MISFIT = 3.0
# It then also misses them by over half its local mean, which a smooth k near a zero need not.
MAX_MISFIT_OVER_MEAN = 0.1
# The relative round-off in a tensor that is meant to be symmetric and semidefinite.
ROUND_OFF = 1e-12


def tensors(diffusivity: Any, ops: Operators) -> Float[Array, "nodes dim dim"]:
    """k at the nodes. It is refused, or NaN if traced, unless symmetric and not negative."""
    k = Datum(diffusivity, "diffusivity", ops.dim, timed=False).at_nodes(ops)
    if k.shape[1:] not in ((), (ops.dim, ops.dim)):
        raise InputError(
            f"diffusivity must be one number or a ({ops.dim}, {ops.dim}) tensor at a point, but "
            f"has shape {k.shape[1:]}. Give one that varies as a function f(x), or as an array "
            f"with a row for each of the {len(ops.mass)} nodes."
        )
    k = k[:, None, None] * np.eye(ops.dim) if k.ndim == 1 else k
    values = detached(k)
    noise = ROUND_OFF * abs(values).max(axis=(1, 2))
    skewed = abs(values - values.swapaxes(1, 2)).max(axis=(1, 2)) > noise
    wrong = skewed | (namespace(values).linalg.eigvalsh(values)[:, 0] < -noise)
    if (known := concrete((wrong, skewed, ops.nodes))) is not None and known[0].any():
        node = known[0].argmax()
        raise InputError(
            f"diffusivity is {'not symmetric' if known[1][node] else 'negative'} at "
            f"{located(known[2][node])}. Give a number that is zero or more, or a symmetric tensor "
            "with no negative eigenvalue."
        )
    return nan_unless(~wrong.any(), (k + k.swapaxes(1, 2)) / 2)


def warn_if_unresolved(k: Array, flow: Flow | None, ops: Operators, misfit: Misfit) -> None:
    """Warn where k is rough, and misses its fits by far more than itself and the mixing |a|h.

    The scheme then gives that node the diffusivity of its neighbours, and overstates the flux.
    """
    known = concrete((k, flow, ops.nodes, ops.mass))
    if known is None or (known[0] == known[0][0]).all():
        return
    k, flow, nodes, mass = known
    mixing = 0.0 if flow is None else flow.speed[: len(k)] * abs(mass) ** (1 / ops.dim)
    if not np.isfinite(k).all():
        return
    misfit, noise = jax.lax.stop_gradient(misfit), ROUND_OFF * abs(k).max(axis=(1, 2))
    # The smallest eigenvalue shows a jump that is oblique to the axes.
    smallest = np.linalg.eigvalsh(k)[:, 0]
    others = [entry for entry in np.einsum("naa->an", k) if (entry != smallest).any()]
    for along in (smallest, *others):
        field = padded_field(ops, along)
        if (measures := concrete((misfit.distance(field), misfit.local_mean(field)))) is None:
            return
        distance, mean = (measure[: len(k)] for measure in measures)
        limit = np.maximum(MAX_MISFIT * (along + mixing + noise), MAX_MISFIT_OVER_MEAN * mean)
        unresolved = distance > limit
        if unresolved.any():
            node = np.where(unresolved, distance, 0).argmax()
            warn(
                f"The nodes do not resolve the diffusivity near {located(nodes[node])}, where it "
                f"is {along[node]:.3g} among values of about {mean[node]:.3g}, so fluxes may be "
                "far too large. Spread a jump over several spacings, and put more nodes there."
            )
            return
