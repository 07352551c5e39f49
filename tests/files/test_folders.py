"""Operators and checkpoints in Zarr folders: what comes back, and what a failed save leaves."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsbp as sbp
from jaxsbp.files import folders
from tests.identities import assert_sbp
from tests.meshes import plate_operators

# Degree 2 in the unit square less a disc of radius 1/4, from three parts, and a checkpoint from
# three processes. Neither may ever be written again.
VERSION_3 = Path(__file__).parents[1] / "data" / "operators_v3.zarr"
CHECKPOINT = VERSION_3.with_name("checkpoint_v3.zarr")


def test_version_3_still_opens():
    ops = sbp.load(VERSION_3)
    assert_sbp(ops, volume=1 - np.pi / 16, surface=4 + np.pi / 2)
    x = np.asarray(ops.nodes)
    assert ops.interpolate(x.prod(axis=1), [0.2, 0.9]) == pytest.approx(0.18)
    problem = sbp.Advection(ops, [1, 1], inflow=lambda x, t: (x[0] - x[1]) ** 2)
    np.testing.assert_allclose(sbp.solve_steady(problem), (x[:, 0] - x[:, 1]) ** 2, atol=1e-10)
    state = sbp.load_checkpoint(CHECKPOINT)
    assert (state["t"], state["step"]) == (0.25, 7)
    np.testing.assert_array_equal(state["u"], np.arange(20.0).reshape(10, 2))


def test_a_folder_holds_what_a_file_holds(tmp_path):
    sbp.save(tmp_path / "a.npz", ops := plate_operators())
    sbp.save(tmp_path / "ops.zarr", ops)
    sbp.save(tmp_path / "b.npz", sbp.load(tmp_path / "ops.zarr"))
    with np.load(tmp_path / "a.npz") as first, np.load(tmp_path / "b.npz") as second:
        for name in first:
            np.testing.assert_array_equal(first[name], second[name])


def test_a_checkpoint_keeps_types_shapes_and_zeros(tmp_path):
    state = {
        "zeros": np.zeros((folders.CHUNK // 2 + 1, 3), np.float32),
        "empty": np.zeros((0, 2)),
        "flags": [True, False],
        "wave": jax.numpy.exp(1j * np.arange(3)),
        "step": 3,
    }
    sbp.save_checkpoint(tmp_path / "run", {"old": 1.0})
    sbp.save_checkpoint(tmp_path / "run", state)
    loaded = sbp.load_checkpoint(tmp_path / "run", default={})
    assert list(loaded) == list(state)
    for name, values in state.items():
        np.testing.assert_array_equal(loaded[name], np.asarray(values), strict=True)


@pytest.mark.parametrize("earlier", [{}, {"u": 1.0}])
def test_a_save_that_is_cut_off_leaves_the_last_one(tmp_path, monkeypatch, earlier):
    def interrupt(*_):
        raise KeyboardInterrupt

    if earlier:
        sbp.save_checkpoint(tmp_path / "run", earlier)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(folders, "_commit", interrupt)
        sbp.save_checkpoint(tmp_path / "run", {"u": 2.0})
    assert sbp.load_checkpoint(tmp_path / "run", default={}) == earlier
    sbp.save_checkpoint(tmp_path / "run", {"u": 3.0})
    assert sbp.load_checkpoint(tmp_path / "run") == {"u": 3.0}
    assert len(list((tmp_path / "run").iterdir())) == 2


@pytest.mark.parametrize(
    "state", [[1.0], {"a/b": 1.0}, {"u": np.nan}, {"u": "text"}, {"u": [[1], [1, 2]]}, {"u": None}]
)
def test_a_bad_state_replaces_nothing(tmp_path, state):
    sbp.save_checkpoint(tmp_path / "run", {"u": 1.0})
    with pytest.raises(sbp.InputError, match="state"):
        sbp.save_checkpoint(tmp_path / "run", state)
    assert sbp.load_checkpoint(tmp_path / "run") == {"u": 1.0}


def test_a_folder_with_other_contents_is_left_alone(tmp_path):
    shutil.copytree(VERSION_3, tmp_path / "ops.zarr")
    (tmp_path / "notes").write_text("keep")
    for path in (tmp_path, tmp_path / "notes", tmp_path / "ops.zarr", tmp_path / "no" / "run"):
        with pytest.raises(sbp.InputError, match="Give a|Check the path"):
            sbp.save_checkpoint(path, {"u": 1.0})
    for path in (tmp_path / "ops.zarr", tmp_path / "notes", tmp_path):
        with pytest.raises(sbp.InputError, match="Give a"):
            sbp.load_checkpoint(path, default={})
    assert sbp.load(tmp_path / "ops.zarr").degree == 2


def edit_index(folder, **changes):
    group = json.loads((folder / "zarr.json").read_text())
    group["attributes"] |= changes
    (folder / "zarr.json").write_text(json.dumps(group))


def flip_a_bit(file):
    data = file.read_bytes()
    file.write_bytes(bytes([data[0] ^ 1]) + data[1:])


DAMAGE = {
    "a missing chunk": (lambda f: next(f.glob("*/skew/c/0/0")).unlink(), "damaged"),
    "a flipped bit": (lambda f: flip_a_bit(next(f.glob("*/cell_fit/c/0/0/0"))), "damaged"),
    "a short chunk": (lambda f: next(f.glob("*/mass/c/0")).write_bytes(b"abcde"), "damaged"),
    "a missing array": (lambda f: shutil.rmtree(next(f.glob("*/nodes"))), "damaged"),
    "an unlisted array": (lambda f: edit_index(f, arrays=["mass"]), "has no array"),
    "an empty index": (lambda f: (f / "zarr.json").write_text(""), "damaged"),
    "a list for an index": (lambda f: (f / "zarr.json").write_text("[]"), "damaged"),
    "no index": (lambda f: (f / "zarr.json").unlink(), "no folder with a whole save"),
    "a path outside": (lambda f: edit_index(f, save=".."), "other files"),
    "a newer version": (lambda f: edit_index(f, version=99), "Upgrade"),
}


@pytest.mark.parametrize("fault", DAMAGE)
def test_a_damaged_folder_is_refused(tmp_path, fault):
    damage, message = DAMAGE[fault]
    damage(folder := shutil.copytree(VERSION_3, tmp_path / "ops.zarr"))
    with pytest.raises(sbp.InputError, match=message):
        sbp.load(folder)
