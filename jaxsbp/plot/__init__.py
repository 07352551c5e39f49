"""Pictures of nodes and fields. Each function draws on `ax`, or on new axes, and returns them."""

import importlib.util

if importlib.util.find_spec("matplotlib") is None:
    raise ModuleNotFoundError(
        "jaxsbp.plot needs matplotlib. Run pip install matplotlib, or pip install 'jaxsbp[plot]'.",
        name="matplotlib",
    )

from jaxsbp.plot.clouds import nodes, sensitivity, weights
from jaxsbp.plot.fields import animate, field
from jaxsbp.plot.rates import convergence
from jaxsbp.plot.surfaces import surface

__all__ = ["animate", "convergence", "field", "nodes", "sensitivity", "surface", "weights"]
