"""The commands, run as a user types them."""

import importlib.util
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import meshio
import numpy as np
import pytest

import jaxsbp as sbp
from jaxsbp.cli import COMMANDS, _parser, main
from jaxsbp.cli.case import read_case
from jaxsbp.cli.options import escape_negative_values
from jaxsbp.errors import warn
from tests.meshes import gmsh_text, holed_square, notched_operators


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a line in an empty folder, and return its JSON report or its one line of error."""
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        assert main([*shlex.split(line), "--json", "--no-cache"]) == status
        out, err = capsys.readouterr()
        assert (out == "" and err.count("\n") == 1) if status else err == ""
        return err if status else json.loads(out)

    return command


@pytest.mark.slow
def test_a_mesh_needs_no_other_geometry_and_its_operators_can_be_reused(run):
    Path("a.msh").write_text(gmsh_text(*holed_square(15), "4.1"))
    built = run("build a.msh")
    assert built["volume"] == pytest.approx(8) and built["unused_or_repeated_nodes"] == 16
    assert built["boundaries"]["wall $1"] == pytest.approx(4)
    assert built["files"] == ["a_ops.npz", "a_ops.png"]
    assert run("info a_ops.npz").items() <= built.items()
    moved = run("advect a_ops.npz --velocity -1e0 -.5 --t-final 0.3 -o u.csv -o u.pvd --frames 3")
    assert moved["relative_error"] < 0.1 and moved["energy_rate"] < 0
    assert all(map(os.path.getsize, moved["files"])) and len(moved["files"]) == 6
    np.testing.assert_array_equal(sbp.read_nodes("u.csv"), sbp.load("a_ops.npz").nodes)
    assert run("build a_ops.npz -o a.mat --no-picture")["volume"] == built["volume"]
    assert "Leave out --degree" in run("advect a_ops.npz -p 3", 1)

    arrays = dict(np.load("a_ops.npz"))
    np.savez("altered.npz", **arrays | {"skew": 1.001 * arrays["skew"]})
    assert "derivative error" in run("info altered.npz", 1)


def test_an_airfoil_gets_graded_nodes_round_it(run):
    np.savetxt("wing.dat", sbp.naca("0012", spans=12).points, header="A WING", comments="")
    report = run("nodes wing.dat --angle -5 --count 600 -o nodes.npy")
    nodes = np.load("nodes.npy")
    assert report["nodes"] == len(nodes) == 600
    assert not sbp.Domain([-2, -2], [3, 3], sbp.naca("0011", angle=-5)).contains(nodes).any()
    near = (np.abs(nodes - [0.5, 0]) < [0.6, 0.2]).all(axis=1)
    assert near.mean() > 3 * (1.2 * 0.4) / np.ptp(nodes, axis=0).prod()


def test_layers_go_on_named_boundaries(run):
    line = "nodes --box 0 1 0 1 --hole 0.5 0.6 0.1 --count 700 -o nodes.npy --layer hole 1e-3 1.5"
    run(f"{line} --layer y- 2e-3 1.4")
    x, y = np.load("nodes.npy").T
    assert np.unique(y)[:3] == pytest.approx([0, 2e-3, 4.8e-3])
    assert np.unique(np.hypot(x - 0.5, y - 0.6).round(9))[:3] == pytest.approx([0.1, 0.101, 0.1025])
    assert "No boundary is named 'floor'" in run(f"{line} --layer floor 1e-3 1.2", 1)
    assert "twice" in run(f"{line} --layer hole 1e-3 1.2", 2)
    assert "not a finite number" in run(f"{line} --layer y- thin 1.2", 2)
    assert "--layer" in run("nodes nodes.npy -o b.npy --layer y- 1e-3 1.2", 1)


def case(line):
    return read_case(_parser().parse_args(["build", *line.split()]))


def test_airfoils_are_bodies_in_every_layout(run):
    wing = sbp.naca("0012", spans=12).points
    np.savetxt("flat.txt", np.pad(wing, [(0, 0), (0, 1)]))
    np.savetxt("noted.dat", wing, footer="\nProperties\nThickness: 12.0", comments="")
    with open("two.dat", "w") as stream:
        for points in (wing, 0.3 * wing + [1.1, 0]):
            np.savetxt(stream, points, footer=" ", comments="")
    for name, flap in {"flat.txt": False, "noted.dat": False, "two.dat": True}.items():
        found = case(name)
        assert found.nodes is None
        assert found.domain.contains([[0.5, 0], [1.05, 0], [1.2, 0]]).tolist() == [0, 1, not flap]
    assert run("nodes two.dat --count 200")["nodes"] == 200


def test_a_wide_lattice_is_no_airfoil(run):
    np.savetxt("a.dat", np.indices((9, 4)).reshape(2, -1).T / 8)
    assert len(case("a.dat").nodes) == 36


def test_a_mesh_gives_its_outline_whatever_its_name_or_plane(run):
    points, triangles, lines = holed_square(3)
    meshio.write_points_cells("a.dat", points, [("triangle", triangles)])
    meshio.write_points_cells("a.vtu", np.insert(points, 1, 0, axis=1), [("triangle", triangles)])
    Path("a.txt").write_text(gmsh_text(points, triangles, lines, "2.2"))
    assert "as --mesh" in run("build --shape a.txt", 1)
    for line in ("a.dat", "a.txt", "a.vtu --columns x z"):
        assert case(line).domain.contains([[0.5, 0.5], [1.5, 1.5]]).tolist() == [True, False]


@pytest.mark.parametrize("suffix", [".msh", ".vtu", ".inp", ".su2", ".dat"])
def test_a_3d_mesh_gives_its_domain_unless_the_options_do(run, suffix):
    points = np.indices((3, 3, 2)).reshape(3, -1).T * 1.0
    cubes = np.add.outer([0, 2, 6, 8], [0, 6, 8, 2, 1, 7, 9, 3])
    form = {"file_format": "gmsh22"} if suffix == ".msh" else {}
    for name, cells in (("full", cubes), ("notched", cubes[:3])):
        meshio.write_points_cells(name + suffix, points, [("hexahedron", cells)], **form)
    assert case(f"full{suffix}").notes["mesh_volume"] == pytest.approx(4)
    probes = [[0.5, 0.5, 0.5], [1.5, 1.5, 0.5]]
    notched, boxed = (case(f"notched{suffix}{more}") for more in ("", " --box 0 2 0 2 0 1"))
    assert notched.notes["mesh_volume"] == pytest.approx(3) and len(notched.nodes) == 16
    assert notched.domain.contains(probes).tolist() == [True, False]
    assert len(boxed.nodes) == 18 and boxed.domain.contains(probes).all()
    for option, inside in (("--mesh", [True, False]), ("--shape", [False, True])):
        other = case(f"{option} notched{suffix}")
        assert other.nodes is None and other.domain.contains(probes).tolist() == inside


@pytest.mark.parametrize("name", ["a.obj", "a.vtu", "a.inp"])
def test_a_closed_surface_is_a_body_with_an_inside_and_an_outside(run, name):
    faces = np.array([[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]])
    meshio.write_points_cells(name, np.eye(4, 3), [("triangle", faces)])
    for line, inside in ((name, False), (f"{name} --inside", True), (f"--shape {name}", False)):
        found = case(line)
        assert found.nodes is None and found.bodies[0].name == "body"
        assert found.domain.contains([[0.2] * 3, [0.6] * 3]).tolist() == [inside, not inside]
    meshio.write_points_cells(name, np.eye(4, 3), [("triangle", faces[1:])])
    assert "not closed" in run(f"build {name}", 1)


def test_a_cache_that_cannot_be_kept_is_reported(tmp_path, monkeypatch, capsys):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    monkeypatch.setattr(COMMANDS["demo"], "run", lambda options: {"nodes": 1})
    settings = {"jax_compilation_cache_dir": None, "jax_logging_level": "WARNING"}
    monkeypatch.setattr(type(jax.config), "values", jax.config.values | settings)
    assert main(["demo", "--json"]) == 0
    assert "XDG_CACHE_HOME" in json.loads(capsys.readouterr().out)["cache"]


@pytest.mark.slow
def test_nodes_are_repaired_on_request(run):
    np.savetxt("a.txt", np.random.default_rng(0).uniform(0, 0.45, (30, 2)))
    geometry = "--box 0 1 0 1 --level-set '-(x-0.8)^2 - (y-0.8)^2 < -0.01' --no-picture"
    assert "--repair" in run(f"build a.txt {geometry}", 1)
    assert run(f"nodes a.txt {geometry}")["moved_nodes"] > 0
    report = run(f"build a_nodes.csv {geometry} -o a.mat")
    assert report["volume"] == pytest.approx(1 - np.pi / 100) and report["smallest_weight"] > 0


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("build", 1, "no domain"),
        ("build none.csv", 1, "No such file"),
        ("build a.csv --degree 5", 2, "from 1 to 4"),
        ("build a.csv --box 0 0 1 1", 1, "X0 X1"),
        ("build a.csv --box 0 nan", 2, "finite"),
        ("build a.csv --box 0 1 0 1 --hole 1 1", 1, "radius"),
        ("build a.csv --count 1e9", 2, "2,000,000"),
        ("build a.csv --count 9", 1, "holds nodes"),
        ("build a.csv --inside", 1, "apply to a body"),
        ("build a.csv --level-set -exec(x)", 1, "may not hold"),
        ("build a.csv -o a.h5", 1, ".npz, .mat"),
        ("build a.csv -o no/a.npz", 1, "folder"),
        ("build wide.txt", 1, "--columns 0 1 or --columns 0 1 2,"),
        ("build 'a\nb.csv'", 1, r"a\nb.csv"),
        ("nodes a.csv -o ./a.csv", 1, "overwrite"),
        ("nodes a.csv -o link.csv", 1, "overwrite"),
        ("advect u_0001.vtu -o u.pvd", 1, "overwrite"),
        ("advect a.csv --velocity 1 2 3", 1, "2 components"),
        ("info a.csv", 1, "not a .npz file"),
        ("fly", 2, "invalid choice"),
    ],
)
def test_mistakes_give_one_line_and_change_no_file(run, line, status, cause):
    Path("a.csv").write_text("0.5,0.25\n0.75,1.5\n1.5,0.5\n")
    Path("wide.txt").write_text("0.5 0.1 0.2 0.3\n0.7 0.2 0.1 0.4\n")
    Path("u_0001.vtu").write_text("a mesh")
    Path("link.csv").symlink_to("a.csv")
    before = {file: file.read_bytes() for file in Path().iterdir()}
    assert cause in run(line, status)
    assert {file: file.read_bytes() for file in Path().iterdir()} == before


def test_a_picture_without_matplotlib_is_refused_before_the_work(run, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert "jaxsbp[plot]" in run("demo --picture a.png", 1)


def test_a_warning_is_one_plain_line(monkeypatch, capsys):
    def doubtful(options):
        for _ in range(2):
            warn("The cloud is too coarse.\nCall repair_nodes.")
        return {"nodes": 1}

    monkeypatch.setattr(COMMANDS["demo"], "run", doubtful)
    assert main(["demo", "--json", "--no-cache"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out) == {"nodes": 1}
    assert err == "jaxsbp: warning: The cloud is too coarse. Pass --repair.\n"


@pytest.mark.parametrize("name", COMMANDS)
def test_help_shows_examples_that_parse(capsys, name):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    examples = capsys.readouterr().out.split("examples:\n")[1].strip().splitlines()
    for line in examples:
        assert (
            _parser().parse_args(escape_negative_values(shlex.split(line)[1:])).run
            is COMMANDS[name].run
        )


@pytest.mark.slow
def test_a_fresh_process_turns_on_double_precision_and_uses_the_cache_quietly(tmp_path):
    script = "import sys; from jaxsbp.cli import main; sys.exit(main())"
    env = {key: value for key, value in os.environ.items() if not key.startswith(("JAX_", "TF_"))}
    line = [sys.executable, "-c", script, *["nodes", "--box", "-1", "1", "-n", "9", "-o", "a.txt"]]
    env["XDG_CACHE_HOME"] = str(tmp_path)
    for _ in range(2):
        done = subprocess.run(line, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.stdout.split() == ["nodes", "9", "dimension", "1", "files", "a.txt"]
        assert done.stderr == "" and list((tmp_path / "jaxsbp").iterdir())


@pytest.mark.slow
def test_a_pulse_is_shown_on_the_boundary_in_3d(run):
    sbp.save("a.npz", notched_operators())
    report = run("advect a.npz --t-final 0.1 --surface body -o u.vtu")
    assert report["files"] == ["u.vtu", "a_advect.png"]
    assert {"u", "exact", "normal"} == set(meshio.read("u.vtu").point_data)
    assert run("build a.npz -o b.vtu --surface")["files"] == ["b.vtu", "a_ops.png"]
    assert "No boundary is named 'wing'" in run("advect a.npz --surface wing", 1)
    assert "--surface is for 3D" in run("build --box 0 1 0 1 --surface", 1)


@pytest.mark.slow
def test_a_pulse_goes_round_a_periodic_box(run):
    built = run("build --box 0 1 0 1 --hole 0.95 0.5 0.2 --periodic x -n 900 -o a.npz --no-picture")
    assert built["periodic"] == "x" and set(built["boundaries"]) == {"y-", "y+", "hole"}
    assert built["volume"] == pytest.approx(1 - 0.04 * np.pi) and built["derivative_error"] < 1e-9
    assert run("advect a.npz --t-final 1 --no-picture")["relative_error"] < 0.05
    assert "Give --box" in run("build --naca 0012 --periodic y", 1)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("airfoil --mach 0.5", 2, "Give one airfoil"),
        ("airfoil --naca 0012", 2, "--mach"),
        ("airfoil --naca 0012 --mach 1.2", 2, "supersonic"),
        ("airfoil --naca 0012 --mach 0.5 --decimal ,", 2, "--decimal is for a FILE"),
        ("airfoil none.dat --mach 0.5", 1, "none.dat"),
    ],
)
def test_an_airfoil_run_checks_its_arguments_first(run, line, status, message):
    assert message in run(line, status)
