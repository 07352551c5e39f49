"""Airfoils and outlines from tables, and NACA sections."""

import jax
import numpy as np
import pytest
import shapely
from hypothesis import strategies as st

import jaxsbp as sbp
from jaxsbp.files import limits
from jaxsbp.files.options import ReaderOptions
from jaxsbp.files.outlines.blocks import parse_outlines
from jaxsbp.files.outlines.rings import check_simple, ordered
from jaxsbp.geometry.spans import along
from tests.properties import damaged, refused_fraction

X = (1 - np.cos(np.linspace(0, np.pi, 15))) / 2


def surfaces(half, x=X, camber=0.1):
    """Upper and lower, each from the leading edge."""
    return [np.round(np.column_stack([x, camber * x * (1 - x) + s * half]), 5) for s in (1, -1)]


UPPER, LOWER = surfaces(0.15 * np.sqrt(X) * (1 - X))
RING = np.vstack([UPPER[::-1], LOWER[1:-1]])


def rows(points, form="{:.5f} {:.5f}"):
    return "".join(form.format(*point) + "\n" for point in points)


def selig(upper, lower, form="{:.5f} {:.5f}"):
    return rows([*upper[::-1], *lower[1:]], form)


def read(tmp_path, text, name="a.dat", encoding="utf-8", **options):
    (tmp_path / name).write_text(text, encoding)
    return sbp.read_shape(tmp_path / name, **options)


def drawn(shape):
    spans = np.asarray(shape.spans(np.zeros(2)))
    return shapely.Polygon(along(spans[:, None], np.arange(40)[None] / 40)[0].reshape(-1, 2))


BODY = selig(UPPER, LOWER)
LAYOUTS = {
    "selig": "A WING\n" + BODY.rstrip(),
    "no title": BODY,
    "numbers in the title": "XY-1.7-8  cm+0.012 (rev 2)\n" + BODY + "\nEdited 02/06/2013 .09=1.0",
    "short title": "E 387\n" + BODY,
    "number for a title": "2032\n" + BODY,
    "plot limits": "WING\n -2.0  3.0  -2.6  3.4\n" + selig(UPPER, LOWER, "{:.7f} {:.7E}"),
    "bare points": "WING\n" + BODY.replace("-0.", "-."),
    "decimal commas": "WING\n" + BODY.replace(" ", ";").replace(".", ","),
    "lednicer": f"WING\n 15. 15.\n\n{rows(UPPER)}\n{rows(LOWER)}",
    "lednicer, one nose": f"WING\n15 14\n{rows(UPPER)}{rows(LOWER[1:])}",
    "lednicer, no counts": f"WING\n{rows(UPPER)}\n{rows(LOWER)}",
    "notes with numbers": f"WING\n{BODY}\nProperties\nThickness: 12.0 %\n01/02/2003 1.07 -->1.0\n",
    "notes at once": f"WING\n{BODY}Thickness 12.0\nCamber 2.5\n",
    "a polar below": f"WING\n{BODY}\nalpha CL\n0.0 0.25\n2.0 0.47\n4.0 0.68\n",
    "stray numbers": f"WING\n{BODY}\n12.0 2.5\n",
    "lednicer, notes": f"WING\n15. 15.\n\n{rows(UPPER)}\n{rows(LOWER)}\n20 nov 2005\n",
    "parted at the nose": f"{rows(UPPER[::-1])}\n{rows(LOWER[1:])}",
    "zeros for z": selig(UPPER, LOWER, "{:.5f} {:.5f} 0.0"),
    "from the nose": rows([*LOWER, *UPPER[-2::-1]]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_spline(tmp_path, layout):
    shape = read(tmp_path, LAYOUTS[layout], encoding="utf-16", name="a.txt")
    np.testing.assert_array_equal(shape.points, RING)
    assert shape.corners == (0,)


def test_an_open_trailing_edge_gets_a_straight_base(tmp_path):
    shape = read(tmp_path, selig(*surfaces(0.15 * np.sqrt(X) * (1 - X) + 0.002 * X)))
    assert shape.corners == (0, 28)
    assert not np.asarray(shape.spans(np.zeros(2)))[-1, 2:].any()


def test_a_coarse_round_nose_is_smooth_and_a_wedge_is_not(tmp_path):
    x = np.array([0, 0.025, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 1])
    thin = read(tmp_path, selig(*surfaces(0.03 * np.sqrt(x) * (1 - x), x, 0.03)))
    assert thin.corners == (0,) and drawn(thin).is_valid
    assert read(tmp_path, selig(*surfaces(0.2 * x * (1 - x), x))).corners == (0, 9)
    diamond = read(tmp_path, selig(*surfaces(0.1 * np.minimum(x, 1 - x), x, 0)))
    assert diamond.corners == (0, 3, 9, 15)


def test_the_spline_of_a_rounded_cusp_does_not_cross_itself(tmp_path):
    upper, lower = surfaces(0.15 * np.sqrt(X) * np.maximum(0.9 - X, 0) + 1e-5 * (X * (1 - X) > 0))
    assert not drawn(sbp.Spline(np.vstack([upper[::-1], lower[1:-1]]), [0])).is_valid
    assert drawn(read(tmp_path, selig(upper, lower))).is_valid


def test_plain_outlines_are_polygons_unless_asked(tmp_path):
    turn = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    circle = rows(np.column_stack([np.cos(turn), np.sin(turn)]))
    assert isinstance(read(tmp_path, circle), sbp.Polygon)
    assert drawn(read(tmp_path, circle, smooth=True)).area == pytest.approx(np.pi, rel=1e-4)
    assert drawn(read(tmp_path, "x,y\n2,2\n4,2\n4,4\n3,3\n2,4\n2,2\n", "a.csv")).area == 3
    np.save(tmp_path / "a.npy", RING)
    assert isinstance(sbp.read_shape(tmp_path / "a.npy", smooth=False), sbp.Polygon)


@pytest.mark.parametrize("between", ["\n", "flap\n", "\n# second element\n"])
def test_elements_are_placed_together(tmp_path, between):
    flap = np.round(0.3 * RING @ [[0.7, -0.7], [0.7, 0.7]] + [1.02, -0.05], 5)
    shape = read(tmp_path, f"WING\n{BODY}{between}{rows(flap)}", "a.txt", position=(1, 2))
    assert [part.corners for part in shape.parts] == [(0,), (0,)]
    for part, points in zip(shape.parts, (RING, flap), strict=True):
        np.testing.assert_allclose(part.points, points + [1, 2], atol=1e-15)


def test_an_outline_within_another_is_a_hole(tmp_path):
    square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    text = "\n".join(map(rows, (3 * square, 2 * square, square, square + [6, 0])))
    domain = sbp.Domain([-9, -9], [9, 9], read(tmp_path, text))
    inside = domain.contains([[x, 0] for x in (0, 1.5, 2.5, 4, 6)])
    assert inside.tolist() == [True, False, True, False, True]


def test_placing_is_exact_and_differentiable(tmp_path):
    moved = read(tmp_path, BODY, chord=2, angle=30, position=(1, 1))
    np.testing.assert_allclose(moved.points[[0, 14]], [[1 + 3**0.5, 0], [1, 1]], atol=1e-15)

    def tail(p):
        return sbp.read_shape(tmp_path / "a.dat", chord=p[0], angle=p[1], position=p[2:]).points[0]

    slopes = jax.jit(jax.jacfwd(tail))(np.array([2.0, 0, 0, 0]))
    np.testing.assert_allclose(slopes, [[1, 0, 1, 0], [0, -np.pi / 90, 0, 1]], atol=1e-15)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("WING\n1.0000 ......\n1.0000 (0.0022)\n" + BODY, "Line 2.*'......'"),
        (BODY + "1.00000\n", "Line 30"),
        (BODY[:-16] + "one 0.00000\n", "Line 29"),
        ("1 0.0O100\n" + BODY, "Line 1"),
        ("1.00000 0.0O100\n" + BODY, "Line 1"),
        (f"WING\n15. 16.\n{rows(UPPER)}{rows(LOWER)}", "15 and 16 points, but 15 and 15"),
        (BODY + "999.0 999.0\n" + rows(RING + 2), "several elements"),
        ("0 0\n1 1\n1 0\n0 1\n", r"crosses or touches itself at \(0.5, 0.5\)"),
        ("0 0\n1 1\n2 2\n", "no area"),
        ("0.5 0 0\n1 1 1\n0 1 0\n", "two columns"),
    ],
)
def test_faults_are_named(tmp_path, text, cause):
    with pytest.raises(sbp.InputError, match=f"a.dat: .*{cause}"):
        read(tmp_path, text)


def test_options_and_limits(tmp_path, monkeypatch):
    for options in ({"chord": -1}, {"position": 1}, {"resolution": 20}, {"angle": np.nan}):
        with pytest.raises(sbp.InputError, match=next(iter(options))):
            read(tmp_path, BODY, **options)
    monkeypatch.setattr(limits, "MAX_OUTLINE_POINTS", 10)
    with pytest.raises(sbp.InputError, match="limit is 10"):
        read(tmp_path, BODY)


@pytest.mark.filterwarnings("error")
def test_damaged_tables_give_a_simple_ring_or_an_input_error():
    def check(text):
        points, *_ = parse_outlines(text + "\n", ReaderOptions())
        ring, _ = ordered(points, dat=True)
        check_simple(ring)
        assert shapely.Polygon(ring).is_valid

    pieces = st.sampled_from(["", "e300", *"\n\t ,;.-09#(é"])
    texts = damaged(list(LAYOUTS.values()), pieces, lengths=(0, 1, 5, 500), edits=3)
    assert 0.1 < refused_fraction(check, 400, texts) < 0.9


def test_naca_sections_have_their_thickness_camber_and_area():
    blunt = sbp.naca("0012", sharp=False)
    area = 1.2 * (0.2969 * 2 / 3 - 0.1260 / 2 - 0.3516 / 3 + 0.2843 / 4 - 0.1015 / 5)
    assert blunt.corners == (0, 80) and blunt.points[0, 1] == pytest.approx(0.00126)
    assert drawn(blunt).area == pytest.approx(area, rel=1e-5)
    points = sbp.naca("NACA 2412").points
    middle = (points[39:0:-1] + points[41:]) / 2
    assert middle[middle[:, 1].argmax()] == pytest.approx([0.4, 0.02], rel=0.06)
    np.testing.assert_allclose(points[0], [1, 0], atol=1e-15)


def test_naca_sections_are_differentiable():
    def points(p):
        return sbp.naca(p[:3], angle=p[3], spans=6).points

    p, step = np.array([0.02, 0.4, 0.12, 3.0]), np.array([1, 2, -1, 5]) * 1e-7
    slope = jax.jit(lambda p: jax.jvp(points, (p,), (step,))[1])(p)
    np.testing.assert_allclose(slope, (points(p + step) - points(p - step)) / 2, atol=1e-14)


@pytest.mark.parametrize("section", ["23012", "2400", "2012", 2412, (0.1, 1.0, 0.1)])
def test_other_naca_codes_are_refused(section):
    with pytest.raises(sbp.InputError, match="NACA"):
        sbp.naca(section)
