"""Level sets typed on the command line."""

import random

import numpy as np
import pytest

from jaxsbp import InputError, LevelSet
from jaxsbp.cli.expression import MAX_DEPTH, MAX_LENGTH, parse_level_set
from jaxsbp.geometry.shape import Intersection

POINTS = np.random.default_rng(0).uniform(-1, 1, (12, 2))
x, y = POINTS.T


def level(shape):
    if isinstance(shape, LevelSet):
        return np.asarray(shape.fn(POINTS.T))
    parts = np.array([level(part) for part in shape.parts])
    return parts.min(axis=0) if isinstance(shape, Intersection) else parts.max(axis=0)


def count(shape):
    return 1 if isinstance(shape, LevelSet) else sum(map(count, shape.parts))


@pytest.mark.parametrize(
    ("text", "expected", "pieces"),
    [
        ("(x-0.5)^2 + (y-0.5)^2 - 0.04", (x - 0.5) ** 2 + (y - 0.5) ** 2 - 0.04, 1),
        (" -x^2 + 2^3^2/y**-1", -(x**2) + 512 * y, 1),
        ("y >= sin(pi*x) / e", y - np.sin(np.pi * x) / np.e, 1),
        ("hypot(x, y) < 1e-1", 0.1 - np.hypot(x, y), 1),
        ("min(x, y, 1 - x) - 0.1", np.min([x, y, 1 - x], axis=0) - 0.1, 3),
        ("max(abs(x), abs(y - 1)) <= 0.5", 0.5 - np.maximum(abs(x), abs(y - 1)), 4),
        ("-(1 - min(x, -max(y, x*y)))", np.minimum(x, -np.maximum(y, x * y)) - 1, 3),
        ("abs(abs(x) - 0.5) - y", abs(abs(x) - 0.5) - y, 1),
    ],
)
def test_expressions_have_their_values_and_kinks_become_set_operations(text, expected, pieces):
    shape = parse_level_set(text, 2)
    np.testing.assert_allclose(level(shape), expected, rtol=1e-13)
    assert count(shape) == pieces


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("open('a')", "may not hold"),
        ("x.real", "may not hold"),
        ("[x][0]", "may not hold"),
        ("x + True", "may not hold"),
        ("0 < x < 1", "may not hold"),
        ("x # y", "not arithmetic"),
        ("2x", r"product with \*"),
        ("z", "2D"),
        ("sin(x, y)", "takes 1"),
        ("pi", "constant"),
        ("x + 9^9^9^9", "inf"),
        ("x + 1/0", "inf"),
        ("x + " + "9" * 400, "inf"),
        ("-" * 3000 + "x", "nests"),
        ("x" + "+x" * MAX_DEPTH, "nests"),
        ("x" + " " * MAX_LENGTH, "longer"),
    ],
    ids=range(16),
)
def test_anything_else_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_level_set(text, 2)


@pytest.mark.filterwarnings("error")
def test_random_text_gives_a_shape_or_an_input_error():
    words = [*"xyxyxy+-+-*/^()),<.20=\0\ud800é'\\\n", " if "]
    words += ["1e400", "min(", "abs(", "sqrt(", "1j", "lambda:", "f'{x}'", "*x"]
    rng, shapes = random.Random(0), 0
    for _ in range(5000):
        try:
            shape = parse_level_set("".join(rng.choices(words, k=rng.randint(0, 7))), 2)
        except InputError:
            continue
        shapes += 1
        assert level(shape).shape == (12,)
    assert shapes > 100
