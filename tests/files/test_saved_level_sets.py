"""The samples that stand in for a function in saved operators."""

import json

import jax.numpy as jnp

import jaxsbp as sbp
from jaxsbp.files.saved_shapes import restored_shape, shape_arrays


def test_a_singular_point_of_a_hole_stays_outside_the_domain():
    def level(x):
        r = jnp.linalg.norm(x)
        return 0.95 - jnp.sin(r) / r

    arrays = shape_arrays(sbp.Domain([-1, -1], [1, 1], sbp.LevelSet(level)))
    shape = restored_shape(json.loads(str(arrays["shape"])), arrays["shape_values"])
    assert abs(shape.values[128, 128] + 0.05) < 1e-4


def test_saved_samples_that_look_like_a_mask_still_open():
    arrays = shape_arrays(sbp.Domain([0, 0], [1, 1], sbp.LevelSet(lambda x: 1.0 * (x[0] > 0.5))))
    shape = restored_shape(json.loads(str(arrays["shape"])), arrays["shape_values"])
    assert (shape.values[0, 0], shape.values[-1, 0]) == (0, 1)
