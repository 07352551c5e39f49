"""A shape as a JSON tree and one array of its numbers."""

import json
import math
from functools import reduce
from operator import and_, or_
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy

from jaxsbp.core.compilation import kernel
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InputError
from jaxsbp.geometry.domain import Domain
from jaxsbp.geometry.images import OVERHANG, find_images
from jaxsbp.geometry.labelled import CurvedPolygon, LabelledPolygon
from jaxsbp.geometry.outlines import Polygon, Spline
from jaxsbp.geometry.polyhedron import Polyhedron
from jaxsbp.geometry.primitives import Ball, Box, HalfSpace, ImplicitShape
from jaxsbp.geometry.sampled import SampledLevelSet
from jaxsbp.geometry.shape import Combination, Shape

# Each kind's class, and its arguments: first the arrays, then the lists. Subclasses come first.
KINDS: dict[str, tuple[Any, tuple[str, ...], tuple[str, ...]]] = {
    "ball": (Ball, ("center", "radius"), ()),
    "box": (Box, ("lower", "upper"), ()),
    "half-space": (HalfSpace, ("point", "normal"), ()),
    "labelled polygon": (LabelledPolygon, ("vertices",), ("edge_names",)),
    "curved polygon": (CurvedPolygon, ("vertices", "moments"), ("edge_names",)),
    "polygon": (Polygon, ("vertices",), ()),
    "spline": (Spline, ("points",), ("corners",)),
    "polyhedron": (Polyhedron, ("vertices", "triangles"), ("face_names",)),
    "sampled": (SampledLevelSet, ("values", "lower", "upper"), ()),
}


def shape_arrays(domain: Domain) -> dict[str, np.ndarray]:
    values: list[float] = []

    def stored(array: Any) -> dict[str, Any]:
        values.extend(np.ravel(array).tolist())
        return {"start": len(values) - np.size(array), "shape": np.shape(array)}

    def described(shape: Shape) -> dict[str, Any]:
        if isinstance(shape, Combination):
            operands = list(map(described, shape.parts))
            return {"kind": shape.operation, "name": shape.name, "parts": operands}
        for kind, (form, arrays, lists) in KINDS.items():
            if isinstance(shape, form):
                parts = {key: stored(np.asarray(getattr(shape, key))) for key in arrays}
                plain = {key: getattr(shape, key) for key in lists}
                return {"kind": kind, "name": shape.name} | parts | plain
        if not isinstance(shape, ImplicitShape):
            raise InputError(f"A {type(shape).__name__} cannot be saved. Use the built-in shapes.")
        return described(_sampled(shape, domain))

    tree = None if domain.shape is None else described(domain.shape)
    return {"shape": np.array(json.dumps(tree)), "shape_values": np.array(values)}


def restored_shape(tree: Any, values: np.ndarray) -> Shape:
    if tree["kind"] in ("and", "or", "not"):
        parts = [restored_shape(part, values) for part in tree["parts"]]
        shape = reduce(or_ if tree["kind"] == "or" else and_, parts)
        if tree["kind"] == "not":
            shape = ~shape
        elif len(parts) == 1 and shape.name and tree["name"]:
            # Two names need two levels.
            shape = ~~shape
    else:
        form, arrays, lists = KINDS[tree["kind"]]
        places = [(tree[key]["start"], tree[key]["shape"]) for key in arrays]
        numbers = (values[k : k + math.prod(size)].reshape(size) for k, size in places)
        make: Any = _as_sampled if form is SampledLevelSet else form
        shape = make(*numbers, **{key: tree[key] for key in lists})
    return shape.named(tree["name"]) if tree["name"] else shape


def _sampled(shape: ImplicitShape, domain: Domain) -> SampledLevelSet:
    """A file cannot hold a function, so samples stand for it."""
    count = TUNING.saved_level_set_samples[domain.dim - 1]
    box, axes = np.array([domain.lower, domain.upper]), domain._periodic_axes
    # A body that crosses a seam is needed beyond the box too.
    if shifts := find_images(shape, box, axes).shifts:
        box += OVERHANG * np.ptp(box, axis=0) * np.any(shifts, axis=0) * [[-1], [1]]
    extent = box[1] - box[0]
    offsets = np.indices((count,) * domain.dim).reshape(domain.dim, -1).T / (count - 1) * extent
    levels = np.asarray(_values(shape.prepared(box[0]), offsets))
    levels = levels.reshape((count,) * domain.dim)
    if (unknown := ~np.isfinite(levels)).any():
        # A singular point, as the centre of sin(r) / r, continues its neighbour.
        _, nearest = scipy.ndimage.distance_transform_edt(unknown, return_indices=True)
        levels = levels[*nearest]
    return _as_sampled(levels, box[0], box[1], name=shape.name)


@kernel()
def _values(field: Any, offsets: Any) -> Any:
    return jax.vmap(lambda x: field(x))(offsets)


def _as_sampled(values: Any, lower: Any, upper: Any, name: str | None = None) -> SampledLevelSet:
    """Samples that operators were built on are kept, even if they look like a mask."""
    shape = SampledLevelSet(1 + abs(values), lower, upper, name=name)
    return eqx.tree_at(lambda shape: shape.values, shape, np.asarray(values, float))
