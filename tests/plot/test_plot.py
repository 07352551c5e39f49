"""What the plots draw, read back from their artists."""

import io
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import jaxsbp as sbp
from jaxsbp import plot
from tests.meshes import notched_operators, plate_operators

TITLE = r"$\nonsense{ costs $5"


@pytest.fixture(scope="module")
def ops():
    return plate_operators()


@pytest.fixture
def ax():
    figure = Figure(figsize=(3, 3))
    return figure.add_subplot()


def pixels(ax):
    """The image, and the coordinates of its pixels' centres."""
    image, (x0, x1, y0, y1) = ax.images[0].get_array(), ax.images[0].get_extent()
    rows, columns = np.indices(image.shape) + 0.5
    return image, x0 + columns / image.shape[1] * (x1 - x0), y0 + rows / len(image) * (y1 - y0)


def test_nan_is_not_left_blank_in_silence(ops, ax):
    gradient = np.ones(ops.nodes.shape)
    gradient[3, 0] = np.nan
    with pytest.warns(sbp.AccuracyWarning, match="u is NaN or infinite at nodes 3,"):
        plot.field(ops, gradient[:, 0], ax=ax)
    with pytest.warns(sbp.AccuracyWarning, match="gradient is NaN"):
        plot.sensitivity(ops, gradient, ax=ax)


def test_a_field_is_exact_in_the_domain_and_absent_from_holes(ops, ax):
    x, y = np.asarray(ops.nodes).T
    assert plot.field(ops, x * y + y, window=[[0.1, 0], [0.9, 0.6]], label=TITLE, ax=ax) is ax
    image, x, y = pixels(ax)
    np.testing.assert_array_equal(image.mask, np.maximum(abs(x - 0.5), abs(y - 0.3)) < 0.1)
    assert np.abs(image - x * y - y).max() < 1e-10
    ax.figure.savefig(io.BytesIO())


def test_the_drawn_boundary_has_the_length_of_the_true_one(ops, ax):
    boundary, plain, cut, nodes = plot.nodes(ops, ax=ax).collections
    length = np.linalg.norm(np.diff(boundary.get_segments(), axis=1), axis=2).sum()
    assert length == pytest.approx(4 + 1.002 + 0.8)
    np.testing.assert_array_equal(nodes.get_offsets(), ops.nodes)
    assert len(plain.get_segments()) > len(cut.get_segments()) > 20
    assert (np.abs(np.array(cut.get_segments()) - 0.5) < 0.4).all()


def test_weights_and_sensitivities_show_their_values(ops, ax):
    np.testing.assert_array_equal(plot.weights(ops, ax=ax).collections[-1].get_array(), ops.mass)
    x = np.asarray(ops.nodes)
    result = SimpleNamespace(gradient=x * [1, -2], points=x[:5], density=np.arange(5.0))
    *_, arrows, dots = plot.sensitivity(ops, result, ax=ax).collections
    np.testing.assert_allclose(arrows.V / arrows.U, -2 * x[:, 1] / x[:, 0])
    np.testing.assert_array_equal(dots.get_array(), result.density)


def test_convergence_states_each_order_and_keeps_labels_as_text(ax):
    h = np.array([0.4, 0.2, 0.1])
    legend = plot.convergence(h, {TITLE: h**3, "b": 2 * h}, ax=ax).get_legend()
    assert [t.get_text() for t in legend.get_texts()] == [f"{TITLE}: order 3.0", "b: order 1.0"]
    ax.figure.savefig(io.BytesIO())


def test_an_animation_has_one_frame_for_each_time_and_one_scale(tmp_path, ops, ax):
    states = np.arange(3.0)[:, None] * np.ones(len(ops.mass))
    plot.animate(tmp_path / "a.gif", ops, states, [0, 1, 2], ax=ax)
    with Image.open(tmp_path / "a.gif") as movie:
        assert movie.n_frames == 3
    assert ax.images[0].get_clim() == (0, 2) and ax.get_title() == "t = 2"


def test_a_slice_cuts_a_field_in_3d(ax):
    ops = notched_operators()
    plot.field(ops, np.asarray(ops.nodes) @ [1, 2, 3], plane=("y", 1.5), ax=ax)
    image, x, z = pixels(ax)
    assert np.abs(image - (x + 3 + 3 * z)).max() < 1e-10
    assert image.mask.mean() == pytest.approx(3 / 16, abs=0.003)
    with pytest.raises(sbp.InputError, match="3d"):
        plot.nodes(ops, ax=ax)


def test_bad_arguments_are_named(ops, ax):
    for cause, call in {
        "one part at a time": lambda: plot.field(ops, ops.nodes, ax=ax),
        "misses the domain": lambda: plot.field(ops, ops.mass, window=[2, 2, 3, 3], ax=ax),
        "window must": lambda: plot.nodes(ops, window=[0, 1], ax=ax),
        "in 3D": lambda: plot.field(ops, ops.mass, plane=("z", 0), ax=ax),
        "positive": lambda: plot.convergence([1, 2], [1, 0], ax=ax),
    }.items():
        with pytest.raises(sbp.InputError, match=cause):
            call()


def test_matplotlib_loads_only_with_the_plots():
    script = "import sys, jaxsbp; assert 'matplotlib' not in sys.modules; jaxsbp.plot.field"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
