"""Hard shapes in the unit square, with their areas and perimeters in closed form."""

import jax.numpy as jnp
import numpy as np

import jaxsbp as sbp

PI = np.pi


def square(shape=None):
    return sbp.Domain([0, 0], [1, 1], shape)


def wall(x):
    return sbp.HalfSpace([x, 0], [-1, 0]), 1 - max(x, 0), 4 - 2 * max(x, 0)


def one_sided(x, radius):
    level = ((x - 0.5) ** 2).sum() - radius**2
    return jnp.where(level > 0, level + level**2 * jnp.sqrt(level), level)


def polygon_measures(vertices):
    x, y = np.transpose(vertices)
    area = abs(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
    return area, np.hypot(x - np.roll(x, 1), y - np.roll(y, 1)).sum()


def polygon_hole(vertices):
    area, perimeter = polygon_measures(vertices)
    return ~sbp.Polygon(vertices), 1 - area, 4 + perimeter


def star(count, depth=0.4):
    angle = 2 * PI * np.arange(count) / count
    radius = 0.25 * (1 + depth * np.cos(5 * angle))
    return 0.5 + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


def two_discs(radius=0.2, gap=0.25):
    half = np.arccos(gap / 2 / radius)
    area = 2 * radius**2 * (PI - half + np.sin(2 * half) / 2)
    discs = sbp.Ball([0.5 - gap / 2, 0.5], radius) | sbp.Ball([0.5 + gap / 2, 0.5], radius)
    return ~discs, 1 - area, 4 + 4 * radius * (PI - half)


def capped(depth, radius=0.25):
    """A hole that pokes through the bottom of the box by `depth`."""
    half = np.arccos(1 - depth / radius)
    area = radius**2 * (PI - half + np.sin(2 * half) / 2)
    perimeter = 4 - 2 * radius * np.sin(half) + 2 * radius * (PI - half)
    return ~sbp.Ball([0.47, radius - depth], radius), 1 - area, perimeter


def naca2412(sharp, count=24):
    x = (1 - np.cos(np.linspace(0, PI, count))) / 2
    last = 0.1036 if sharp else 0.1015
    thick = 0.6 * (0.2969 * np.sqrt(x) - 0.126 * x - 0.3516 * x**2 + 0.2843 * x**3 - last * x**4)
    camber = np.where(x < 0.4, (0.8 * x - x**2) / 8, (0.2 + 0.8 * x - x**2) / 18)
    upper, lower = np.column_stack([x, camber + thick]), np.column_stack([x, camber - thick])
    points = np.vstack([upper[::-1], lower[1 : count - sharp]]) * 0.6 + [0.2, 0.5]
    return sbp.Spline(points, corners=[0] if sharp else [0, -1])


def spline_hole(spline):
    """The measures come from Gauss rules along the spans, with no cutting."""
    t, w = np.polynomial.legendre.leggauss(40)
    t, spans = (t[:, None] + 1) / 2, np.asarray(spline.spans(np.zeros(2)))
    position = t ** np.arange(4) @ spans
    velocity = np.arange(1, 4) * t ** np.arange(3) @ spans[:, 1:]
    area = abs((position[..., 0] * velocity[..., 1] @ w).sum()) / 2
    return ~spline, 1 - area, 4 + (np.linalg.norm(velocity, axis=2) @ w).sum() / 2


def sampled_disc(count=12):
    x, y = np.meshgrid(*[np.linspace(0, 1, count)] * 2, indexing="ij")
    return sbp.SampledLevelSet((x - 0.45) ** 2 + (y - 0.52) ** 2 - 0.04, [0, 0], [1, 1])


L_SHAPE = [[0.25, 0.25], [0.75, 0.25], [0.75, 0.5], [0.5, 0.5], [0.5, 0.75], [0.25, 0.75]]
HOLE = 1 - PI / 16, 4 + PI / 2

CASES = {
    "box alone": lambda: (None, 1, 4),
    "wall on a face": lambda: wall(0.5),
    "wall just past a face": lambda: wall(0.5 + 1e-12),
    "wall just short of a face": lambda: wall(0.5 - 1e-12),
    "wall on the box": lambda: wall(0.0),
    "wall just outside the box": lambda: wall(-1e-12),
    "wall just inside the box": lambda: wall(1e-10),
    "diagonal": lambda: (sbp.HalfSpace([0.5, 0.5], [1, 1]), 0.5, 2 + 2**0.5),
    "central hole": lambda: (~sbp.Ball([0.5, 0.5], 0.25), *HOLE),
    "two discs": two_discs,
    "tiny hole": lambda: (~sbp.Ball([0.31, 0.57], 0.0025), 1 - PI * 0.0025**2, 4 + PI * 0.005),
    "hole touching the box": lambda: capped(0.0),
    "hole barely through the box": lambda: capped(1e-6),
    "inscribed disc": lambda: (sbp.Ball([0.5, 0.5], 0.5), PI / 4, PI),
    "plate": lambda: (~sbp.Box([0.2, 0.4995], [0.8, 0.5005]), 1 - 6e-4, 5.202),
    "step": lambda: (~sbp.Box([0.25, 0], [0.5, 0.25]), 1 - 1 / 16, 4.5),
    "level set on the box": lambda: (sbp.LevelSet(lambda x: x[0]), 1, 4),
    "signed distance": lambda: (
        sbp.LevelSet(lambda x: jnp.sqrt(((x - 0.5) ** 2).sum()) - 0.25),
        *HOLE,
    ),
    "gradient on one side": lambda: (sbp.LevelSet(one_sided, 0.25), *HOLE),
    "saddle": lambda: (sbp.LevelSet(lambda x: (x[0] - 0.5) * (x[1] - 0.5)), 0.5, 4),
    "kinks": lambda: (sbp.LevelSet(lambda x: jnp.max(jnp.abs(x - 0.5)) - 0.25), 0.75, 6),
    "samples": lambda: (sampled_disc(), 1 - 0.04 * PI, 4 + 0.4 * PI),
    "re-entrant polygon": lambda: polygon_hole(L_SHAPE),
    "polygon as the box": lambda: (sbp.Polygon([[0, 0], [0, 1], [1, 1], [1, 0]]), 1, 4),
    "polygon of many edges": lambda: polygon_hole(star(3000)),
    "sharp airfoil": lambda: spline_hole(naca2412(sharp=True)),
    "open airfoil": lambda: spline_hole(naca2412(sharp=False)),
    "smooth spline": lambda: spline_hole(sbp.Spline(star(15, depth=0.1))),
}


def cube(shape=None):
    return sbp.Domain([0, 0, 0], [1, 1, 1], shape)


def torus(x, major, minor):
    y = x - 0.5
    return minor**2 - (jnp.sqrt(y[0] ** 2 + y[1] ** 2) - major) ** 2 - y[2] ** 2


def cylinder(x, radius):
    return radius**2 - (x[0] - 0.5) ** 2 - (x[1] - 0.5) ** 2


def cut_cylinder(radius=0.4, tilt=0.4, height=0.7):
    shape = sbp.LevelSet(cylinder, radius) & sbp.HalfSpace([0.5, 0.5, height], [tilt, 0, 1])
    base = PI * radius**2
    return shape, base * height, base * (1 + np.hypot(1, tilt)) + 2 * PI * radius * height


def two_balls(radius=0.25, gap=0.3):
    cap = radius - gap / 2
    balls = [sbp.Ball([0.5 + side * gap / 2, 0.5, 0.5], radius) for side in (-1, 1)]
    volume = 2 * PI * (4 * radius**3 - cap**2 * (3 * radius - cap)) / 3
    return ~(balls[0] | balls[1]), 1 - volume, 6 + 4 * PI * radius * (2 * radius - cap)


SOLIDS = {
    "cube less a ball": lambda: (~sbp.Ball([0.5] * 3, 0.25), 1 - PI / 48, 6 + PI / 4),
    "torus": lambda: (sbp.LevelSet(torus, 0.3, 0.17), 2 * PI**2 * 0.3 * 0.17**2, 0.204 * PI**2),
    "cut cylinder": cut_cylinder,
    "two balls": two_balls,
    "ball at a corner": lambda: (~sbp.Ball([0, 0, 0], 0.5), 1 - PI / 48, 6 - PI / 16),
    "notched cube": lambda: (~sbp.Box([0.5] * 3, [1] * 3), 7 / 8, 6),
}
