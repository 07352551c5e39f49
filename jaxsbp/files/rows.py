"""The rows of saved operators that one part needs."""

from bisect import bisect_left
from typing import Any

import numpy as np

from jaxsbp.cutcells.share import Share
from jaxsbp.files.archive import SCHEMA, Arrays, damaged


def rows_of_part(saved: Arrays, share: Share, size: int, in_order: bool) -> Arrays:
    """The saved arrays, cut down to a part of `size` nodes in all, and with its numbers for cells.

    A pair of nodes goes to the part of the first in the inner order. The pairs may be `in_order`.
    """
    part = share.part
    rows: dict[str, Any] = dict.fromkeys(("cells", "walls", "panels", "pairs"), ...)
    if part.count > 1:
        ends = (size // part.count * k for k in (part.index, part.index + 1))
        rows = {
            "cells": share.cells,
            "walls": np.flatnonzero(share.owns(saved["boundary_cell"])),
            "panels": np.flatnonzero(share.owns(saved["panel_cells"]).any(axis=1)),
            "pairs": _pairs_between(saved, *ends, in_order=in_order),
        }
    # A layout takes the links in the order of their left cells, which the saving parts may mix.
    left, own = saved["face_cells"][:, 0], dict(saved)
    faces = np.flatnonzero(share.owns(left))
    rows["faces"] = faces[np.argsort(left[faces], kind="stable")]
    for name, (kind, axes) in SCHEMA.items():
        if (axis := axes.partition(" ")[0]) in rows:
            values = saved[name][rows[axis]]
            own[name] = share.local(values) if kind.startswith("cells") else values
    if part.count > 1:
        firsts = np.argsort(saved["order"])[own["skew_nodes"]].min(axis=1)
        if (firsts * part.count // size != part.index).any():
            raise damaged("its pairs of nodes are out of order")
    return own


def _pairs_between(saved: Arrays, start: int, stop: int, *, in_order: bool) -> Any:
    rank, pairs = np.argsort(saved["order"]), saved["skew_nodes"]
    if not in_order:
        firsts = rank[pairs].min(axis=1)
        return np.flatnonzero((firsts >= start) & (firsts < stop))
    rows = range(pairs.shape[0])
    return slice(
        *(bisect_left(rows, end, key=lambda k: rank[pairs[k]].min()) for end in (start, stop))
    )
