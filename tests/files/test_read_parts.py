"""Meshes in parts are read whole or refused by name, and their boundaries keep their names."""

import re
from collections import Counter

import meshio
import numpy as np
import pytest
import shapely

import jaxsbp as sbp
from jaxsbp.geometry.shape import Complement, Intersection
from tests.meshes import gmsh_text, holed_square
from tests.properties import damaged, one_word_of, refused_fraction

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
RIGHT = SQUARE + [1, 0]


@pytest.fixture
def file(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def measured(path):
    """The area of a mesh's domain, and the length of each boundary that the file names."""
    domain, lengths = sbp.read_domain(path), Counter()
    box = shapely.box(*domain.lower, *domain.upper)

    def drawn(shape):
        if hasattr(shape, "vertices"):
            sides = np.linalg.norm(np.roll(shape.vertices, -1, axis=0) - shape.vertices, axis=1)
            for names, side in zip(shape.span_names(), sides, strict=False):
                lengths.update({name: side for name in names if not re.fullmatch("[xy][-+]", name)})
            return shapely.Polygon(shape.vertices)
        parts = list(map(drawn, shape.parts))
        if isinstance(shape, Complement):
            return box - parts[0]
        join = shapely.intersection_all if isinstance(shape, Intersection) else shapely.union_all
        return join(parts)

    area = (box if domain.shape is None else drawn(domain.shape)).area
    return round(area, 9), {name: round(length, 9) for name, length in lengths.items()}


def rows(points, separator=" "):
    return "".join(separator.join(f"{x:g}" for x in row) + "\n" for row in points)


def quad(points, kind="CPS4"):
    nodes = rows(np.column_stack([1 + np.arange(len(points)), points]), ", ")
    return f"*Node\n{nodes}*Element, type={kind}\n1, {rows([1 + np.arange(len(points))], ', ')}"


def part(name, points, more=""):
    return f"*Part, name={name}\n{quad(points)}{more}*End Part\n"


def assembly(*placings, more=""):
    instances = (
        f"*Instance, name=I{k},\n part=a\n{placing}*End Instance\n"
        for k, placing in enumerate(placings, 1)
    )
    return f"*Assembly, name=S\n{''.join(instances)}{more}*End Assembly\n"


def su2_zone(points, marker):
    return (
        f"NDIME= 2\nNELEM= 1\n9 0 1 2 3 0\n% nodes\nNPOIN= 4\n{rows(points)}"
        f"NMARK= 1\nMARKER_TAG= {marker}\nMARKER_ELEMS= 1\n3 0 1\n"
    )


def fe_zone(points):
    return f"ZONE N=4, E=1, F=FEPOINT, ET=QUADRILATERAL\n{rows(points)}1 2 3 4\n"


def vtu(*pieces):
    def array(name, values, kind="Int32", more=""):
        return f'<DataArray type="{kind}" Name="{name}" {more} format="ascii">{values}</DataArray>'

    body = "".join(
        '<Piece NumberOfPoints="4" NumberOfCells="1"><Points>'
        + array("p", rows(np.pad(points, [(0, 0), (0, 1)])), "Float64", 'NumberOfComponents="3"')
        + f"</Points><Cells>{array('connectivity', '0 1 2 3')}{array('offsets', 4)}"
        + f"{array('types', kind)}</Cells></Piece>"
        for points, kind in pieces
    )
    return (
        '<VTKFile type="UnstructuredGrid" version="1.0" header_type="UInt64">'
        f"<UnstructuredGrid>{body}</UnstructuredGrid></VTKFile>"
    )


GRID = SQUARE[[0, 1, 3, 2]]
VARIABLES = 'TITLE = "a"\nVARIABLES = "X [m]"\n"Y [m]"\n'
POLYDATA = "# vtk DataFile Version 3.0\nPOINTS 1\nASCII\nDATASET POLYDATA\nPOINTS 6 float\n"
POLYDATA += "0 0 0 1 0 0 2 0 0\n0 1 0 1 1 0 2 1 0\n"
BOTTOM = "*Nset, nset=low, generate\n1, 2\n"
# Each is the rectangle [0, 2] x [0, 1] on six nodes, with these named lengths.
WHOLE = {
    "parts.inp": (part("A", SQUARE, BOTTOM) + part("B", RIGHT), {"low": 1, "A.low": 1}),
    "moved.inp": (
        part("A", SQUARE, BOTTOM) + part("Spare", SQUARE + 7) + assembly("", "1., 0., 0.\n"),
        {"low": 2, "I1.low": 1, "I2.low": 1},
    ),
    "turned.inp": (
        part("A", SQUARE)
        + assembly(
            "",
            "2., 0., 0.\n2., 0., 0., 2., 0., 1., 90.\n",
            more="*Node\n1, 9., 9., 0.\n*Nset, nset=rp\n1,\n*Nset, nset=out, instance=I2\n1, 2\n"
            "*Elset, elset=_s, internal, instance=I1\n1,\n*Surface, name=Wall\n_S, S3\nI2.1, S2\n",
        ),
        {"out": 1, "Wall": 2},
    ),
    "flat.inp": (
        quad(SQUARE) + "*System\n1., 0., 0.\n*Node\n5, 1., \n6, 1., 1.\n"
        "*Element, type=cpe4r\n2, 2, 5,\n6, 3\n",
        {},
    ),
    "zones.su2": (
        f"NZONE= 2\nIZONE= 1\n{su2_zone(SQUARE, 'wall')}IZONE= 2\n{su2_zone(RIGHT, 'far field')}",
        {"wall": 1, "far field": 1, "1": 2},
    ),
    "zones.dat": (
        VARIABLES + fe_zone(SQUARE) + fe_zone(RIGHT) + 'ZONE T="inlet", NODES=2, ELEMENTS=1\n'
        "ZONETYPE=FELINESEG, DATAPACKING=BLOCK\n2*0.0\n0 1\n1 2\n",
        {"inlet": 1},
    ),
    "shared.tec": (
        "VARIABLES = p, x, y\nZONE N=6, E=1, ZONETYPE=FEQUADRILATERAL, DATAPACKING=BLOCK,\n"
        "VARLOCATION=([1]=CELLCENTERED)\n7\n0 1 2 0 1 2\n3*0 3*1\n1 2 5 4\n"
        "ZONE N=6, E=1, ZONETYPE=FEQUADRILATERAL, DATAPACKING=BLOCK, VARSHARELIST=([2-3]=1)\n"
        "6*7\n2 3 6 5\n",
        {},
    ),
    "ordered.dat": (
        f"{VARIABLES}ZONE I=2, J=2\n{rows(GRID)}ZONE I=2, J=2, F=BLOCK\n{rows((GRID + [1, 0]).T)}",
        {},
    ),
    "blocks.p2d": (f"2\n2 2\n2 2\n{rows(GRID.T)}{rows((GRID + [1, 0]).T)}", {}),
    "grid.xyz": ("3 2 1\n0 1 2\n0 1 2\n0 0 0\n1 1 1\n0 0 0\n0 0 0\n", {}),
    "blanked.x": ("1\n3 2 1\n0. 1. 2. 0. 1. 2. 3*0. 3*1.\n6*0.5 6*1\n", {}),
    "cells.vtk": (POLYDATA + "POLYGONS 1 5\n4 0 1 4 3\nTRIANGLE_STRIPS 1 5\n4 1 2 4 5\n", {}),
    "offsets.vtk": (
        POLYDATA + "POLYGONS 3 8\nOFFSETS vtktypeint64\n0 4 8\n"
        "CONNECTIVITY vtktypeint64\n0 1 4 3 1 2 5 4\n",
        {},
    ),
}


@pytest.mark.parametrize("name", WHOLE)
def test_parts_are_read_whole(file, name):
    text, lengths = WHOLE[name]
    path = file(name, text.replace("\n", "\r\n"))
    assert measured(path) == (2, lengths)
    assert sorted(sbp.read_nodes(path).tolist()) == [[x, y] for x in range(3) for y in range(2)]


def test_pieces_of_a_vtu_file_are_read_whole(file):
    assert measured(file("a.vtu", vtu((SQUARE, 9), (RIGHT + 1, 9)))) == (2, {})


def test_binary_polydata(file):
    points = np.pad(SQUARE, [(0, 0), (0, 1)]).astype(">f8").tobytes()
    cells = np.array([3, 0, 1, 2], ">i4").tobytes()
    head = b"# vtk DataFile Version 3.0\n\nBINARY\nDATASET POLYDATA\nPOINTS 4 double\n"
    path = file("a.vtk", head + points + b"\nPOLYGONS 1 4\n" + cells)
    assert measured(path) == (0.5, {})
    np.testing.assert_array_equal(sbp.read_nodes(path), SQUARE)


def test_included_files_and_quadratic_elements(file):
    points = np.vstack([SQUARE, [[0.5, -0.25], [1, 0.5], [0.5, 1], [0, 0.5]]])
    file("mesh.inc", quad(points, "CPS8R"))
    lines = "*Element, type=T2D3, elset=top\n2, 3, 7, 4\n*Elset, elset=lid\nTOP\n"
    path = file("a.inp", f"*Include, input=mesh.inc\n{lines}*Surface, name=belly\n1, S1\n")
    assert measured(path) == (1.125, {"top": 1, "lid": 1, "belly": round(5**0.5 / 2, 9)})
    np.testing.assert_array_equal(sbp.read_nodes(path), points)


def test_a_hole_between_parts_whose_nodes_do_not_match(file):
    sizes = [([3, 1], [0, 0]), ([3, 1], [0, 2]), ([1, 1], [0, 1]), ([1, 1], [2, 1])]
    text = "".join(part(f"P{k}", SQUARE * size + at) for k, (size, at) in enumerate(sizes))
    assert measured(file("a.inp", text)) == (8, {})


def test_partitions_keep_the_names_of_their_curves(file):
    text = gmsh_text(*holed_square(3), "4.1")
    start, end = text.index("$Entities"), text.index("$Nodes")
    # The second curve parts two partitions, and carries the group of its surface.
    pieces = "2\n0\n0 2 0 0\n1 1 7 1 1 0 0 0 3 3 0 1 1 0\n2 2 9 2 1 2 0 0 0 3 3 0 1 2 0\n"
    text = f"{text[:start]}$PartitionedEntities\n{pieces}$EndPartitionedEntities\n{text[end:]}"
    assert measured(file("a.msh", text)) == (8, {"inlet": 1})


def test_a_fluent_mesh_keeps_its_hole_and_its_zones(file):
    points, triangles, _ = holed_square(3)
    sides = {}
    for cell, nodes in enumerate(triangles + 1, 1):
        for edge in zip(nodes, np.roll(nodes, 1), strict=True):
            sides.setdefault(tuple(sorted(edge)), []).append(cell)
    faces = "".join("{:x} {:x} {:x} {:x}\n".format(*e, *c, 0) for e, c in sides.items())
    text = f"(2 2)\n(10 (1 1 10 1 2)(\n{rows(points)}))\n(13 (b 1 {len(sides):x} 3 2)(\n{faces}))\n"
    assert measured(file("a.msh", text + "(45 (11 wall sides)())\n")) == (8, {"sides": 16})


SLIT = np.array([[0, 0], [2, 0], [2, 2], [0, 2], [0, 1], [0, 1], [1, 1.0]])
FAN = np.array([[0, 6, 4], [0, 1, 6], [1, 2, 6], [2, 3, 6], [3, 5, 6]])
NASTRAN = "BEGIN BULK\nGRID,1,{},0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,1.,1.,0.\nCTRIA3,1,1,1,2,3\n"
REFUSED = {
    "plate.msh": (gmsh_text(SLIT, FAN, {"plate": np.array([[4, 6]])}, "2.2"), "'plate'"),
    "twice.msh": (
        gmsh_text(SQUARE, FAN[:0], {}, "2.2") + gmsh_text(RIGHT, FAN[:0], {}, "2.2"),
        r"several \$Nodes",
    ),
    "overlap.inp": (part("A", SQUARE) + part("B", SQUARE + 0.5), r"overlap.*'A', 'B'"),
    "generated.inp": (quad(SQUARE) + "*Ncopy, change number=4\n", r"\*NCOPY"),
    "unknown.inp": (quad(SQUARE) + "*Element, type=U1\n2, 1, 2, 3\n", "type U1"),
    "no part.inp": (assembly(""), "part 'a', which is missing"),
    "loop.inp": ("*Include, input=loop.inp\n", "over 200 files"),
    "short.su2": ("NZONE= 2\n" + su2_zone(SQUARE, "a"), "2 zones and holds 1"),
    "short.dat": (VARIABLES + fe_zone(SQUARE) + fe_zone(RIGHT)[:-3], "zone 2.*12 numbers"),
    "blank.xyz": ("2 2\n0 1 0 1\n0 0 1 1\n1 1 0 1\n", "Plot3D.*blanked"),
    "strip.vtu": (vtu((SQUARE, 9), (RIGHT, 6)), "type 6"),
    "list.pvtu": ('<VTKFile type="PUnstructuredGrid"/>', "VTK pieces"),
    "twice.mdpa": (2 * "Begin Nodes\n1 0 0 0\nEnd Nodes\n", "2 parts"),
    "include.bdf": (NASTRAN.format("") + "INCLUDE 'b.bdf'\nENDDATA\n", "b.bdf"),
    "local.bdf": (NASTRAN.format(5) + "ENDDATA\n", "coordinate system 5"),
    "skipped.bdf": (NASTRAN.format("") + "CPLSTN3,2,1,1,2,3\nENDDATA\n", "CPLSTN3"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_read_whole_is_named(file, name):
    text, cause = REFUSED[name]
    with pytest.raises(sbp.InputError, match=cause):
        sbp.read_domain(file(name, text))


def test_a_nameless_slit_is_reported_and_a_seam_is_closed(file):
    with pytest.warns(sbp.AccuracyWarning, match=r"slit.*\(1, 1\)"):
        sbp.read_domain(file("a.msh", gmsh_text(SLIT, FAN, {}, "4.1")))
    loose = gmsh_text(SLIT[FAN].reshape(-1, 2), np.arange(15).reshape(5, 3), {}, "4.1")
    assert measured(file("a.msh", loose)) == (4, {})


def test_a_node_set_along_a_slit_names_it(file):
    meshio.write(path := file("a.inp", ""), meshio.Mesh(SLIT, [("triangle", FAN)]))
    with pytest.raises(sbp.InputError, match="'crack'"):
        sbp.read_domain(file("a.inp", path.read_text() + "*Nset, nset=crack\n5, 6, 7\n"))


@pytest.mark.parametrize(("name", "package"), [("a.med", "h5py"), ("a.exo", "netCDF4")])
def test_a_package_that_meshio_lacks_is_named(file, monkeypatch, name, package):
    blocker = file(f"{package}.py", f"raise ModuleNotFoundError(\"No module named '{package}'\")")
    monkeypatch.setenv("PYTHONPATH", str(blocker.parent))
    with pytest.raises(sbp.InputError, match=f"pip install {package}"):
        sbp.read_nodes(file(name, "a mesh"))


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::jaxsbp.AccuracyWarning")
@pytest.mark.parametrize("name", WHOLE)
def test_damaged_meshes_give_a_domain_or_an_input_error(file, name):
    def check(words):
        assert sbp.read_domain(file(name, "".join(words))).dim == 2

    whole = re.split(r"([\s,=]+)", WHOLE[name][0])
    pieces = one_word_of("", "-1", "0", "3", "1e300", "nan", "x", "\n", "9" * 30)
    # Damage to the head of a VTK file would only start meshio.
    meshes = damaged([whole], pieces, start=24 * name.endswith(".vtk"))
    assert refused_fraction(check, 100, meshes) > 0.2
