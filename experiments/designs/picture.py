"""A field on a design before and after its optimisation, side by side."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.gallery import save
from jaxsbp import plot


def before_and_after(name: str, states: list[tuple[Any, Any, str]], **style: Any) -> None:
    """Each state is the operators, a field and a title. Both share one scale of colours."""
    figure, values = Figure(figsize=(10, 3.6), layout="constrained"), [s[1] for s in states]
    style = {"vmin": min(map(np.min, values)), "vmax": max(map(np.max, values))} | style
    for axes, (ops, field, title) in zip(figure.subplots(1, 2), states, strict=True):
        plot.field(ops, field, ax=axes, **style)
        axes.set_title(title)
    save(figure, f"{name}.png")
