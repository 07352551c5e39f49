"""Errors against the node spacing."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from jaxsbp.core.checks import as_floats
from jaxsbp.errors import InputError
from jaxsbp.plot.canvas import axes


def convergence(spacings: Any, errors: Any, *, ax: Axes | None = None) -> Axes:
    """Draw errors against the node spacing h on logarithmic axes.

    The legend gives each curve's order: the exponent r of the least-squares fit error ≈ C hʳ.

    Args:
        spacings: Two or more node spacings.
        errors: One error for each spacing, or a mapping from labels to such rows.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxsbp as sbp
        >>> ax = sbp.plot.convergence([0.1, 0.05, 0.025], {"p = 2": [8e-3, 1e-3, 1.25e-4]})
        >>> ax.get_legend().get_texts()[0].get_text()
        'p = 2: order 3.0'
    """
    h = as_floats(spacings, "spacings")
    given = errors if isinstance(errors, Mapping) else {"": errors}
    rows = {label: as_floats(row, "errors") for label, row in given.items()}
    valid = h.ndim == 1 and len(np.unique(h)) > 1 and h.min() > 0
    if not (valid and rows and all(e.shape == h.shape and e.min() > 0 for e in rows.values())):
        raise InputError("Give two or more positive spacings, and one positive error for each.")
    ax = axes(ax)
    for label, row in rows.items():
        order = f"order {np.polyfit(np.log(h), np.log(row), 1)[0]:.1f}"
        ax.loglog(h, row, "o-", label=f"{label}: {order}" if label != "" else order)
    for text in ax.legend().get_texts():
        text.set_parse_math(False)
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if h.max() < 100 * h.min() else (1,)))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set(xlabel="node spacing", ylabel="error")
    ax.grid(color="0.9")
    return ax
