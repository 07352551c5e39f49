"""Text columns give the clean result, or a message with the cause and the remedy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsbp.errors import AccuracyWarning, InputError
from jaxsbp.files import limits, read_nodes
from jaxsbp.files.decoding import decode
from jaxsbp.files.options import ReaderOptions
from jaxsbp.files.tables.text import parse_text
from tests.properties import damaged, examples, refused_fraction

NODES = np.array([[0.5, -1.25], [0.001, 2.0], [3.75, 0.125], [-4.5, 6.5], [7.25, 8.5]])


def rows(template, mark="."):
    return "".join(
        template.format(x=str(x).replace(".", mark), y=str(y).replace(".", mark), i=i, j=i + 1)
        + "\n"
        for i, (x, y) in enumerate(NODES)
    )


PLAIN = rows("{x} {y}")
CSV = rows("{x},{y}")


@pytest.fixture
def read(tmp_path):
    def read(content, name="nodes.txt", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_nodes(path, **options)

    return read


CLEAN = {
    "spaces": rows("  {x}   {y} "),
    "commas": rows("{x}, {y}"),
    "tabs": rows("{x}\t{y}"),
    "tabs and spaces": rows("{x} \t\t{y}").replace("\t\t", " ", 2),
    "bars": rows("|{x}|{y}|"),
    "trailing separator": "x,y,\n" + rows("{x},{y},"),
    "brackets": rows("({x}, {y})"),
    "quotes": '"x","y"\n' + rows('"{x}","{y}"'),
    "decimal comma, semicolons": "sep=;\nx;y\n" + rows("{x};{y}", ","),
    "decimal comma, spaces": rows("{x} {y}", ","),
    "decimal comma, quotes": rows('"{x}","{y}"', ","),
    "fortran": rows("{x}D0 {y}d+00").replace("0.001D0", "1.0D-3"),
    "typographic": rows("{x}\xa0{y}").replace("-", "\u2212"),
    "windows": PLAIN.replace("\n", "\r\n") + "\x1a",
    "old mac": PLAIN.replace("\n", "\r"),
    "comments": "# a\n% b\n! c\n// d\n" + rows("{x} {y} # node {i}\n"),
    "empty rows": ",\n" + rows("{x},{y}\n,"),
    "title and note": "NACA 2412\nNodes in x and y\n" + PLAIN + "Drawn on 3 May 2020\n",
    "title and header": "Run 7, coarse,\nY,X\n" + rows("{y},{x}"),
    "units": "Y [mm] X [mm]\n" + rows("{y} {x}"),
    "units row": "y,x\nm,m\n" + rows("{y},{x}"),
    "commented header": "# u y x\n" + rows("9.5 {y} {x}"),
    "hash column": "#,y,x\n" + rows("{j}0,{y},{x}"),
    "paraview": "p,Points:0,Points:1,Points:2\n" + rows("nan,{x},{y},0"),
    "tecplot": 'VARIABLES = "X", "Y", "P"\nZONE I=5, F=POINT\n' + rows("{x} {y} 1.{i}"),
    "other names": "id,a,b\n" + rows("{j}0,{x},{y}"),
    "index from 0": rows("{i} {x} {y}"),
    "index from 1, flat z": rows("{j},{x},{y},2.5"),
    "index last": rows("{x} {y} {j}"),
    "row names": '"x" "y"\n' + rows('"{j}" {x} {y}'),
    "labels": rows("node {i},{x},{y}"),
    "sparse notes": "x,y,note\n" + rows("{x},{y},").replace(",\n", ',"a, b"\n', 1),
    "sparse tabbed column": "x\tu\ty\n" + rows("{x}\t\t{y}").replace("\t\t", "\t1\t", 1),
    "count": "5\n" + PLAIN,
    "empty last column": "x,y,note\n" + rows("{x},{y},"),
    "empty z": "y;x;z;\n" + rows("{y};{x};;"),
    "symbols": "id r z\n" + rows("{j}0 {x} {y}"),
    "tecplot zones": "VARIABLES = Y, X\n" + rows("ZONE I=1\n{y} {x}"),
}


@pytest.mark.parametrize("form", CLEAN)
def test_forms_give_the_clean_result(read, form):
    nodes = read(CLEAN[form])
    np.testing.assert_array_equal(nodes, NODES, strict=True)
    assert nodes.flags.c_contiguous


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]
)
def test_encodings_are_detected(read, encoding):
    np.testing.assert_array_equal(read(("y,x,größe\n" + rows("{y},{x},é")).encode(encoding)), NODES)


def test_encoding_gives_the_names_in_a_code_page(read):
    data = ("ширина;длина\n" + rows("{y};{x}")).encode("cp1251")
    nodes = read(data, encoding="cp1251", columns=("Длина", "Ширина"))
    np.testing.assert_array_equal(nodes, NODES)


def test_xyz_keeps_every_digit_and_drops_colours(read):
    points = [6.7e5, 5.6e6, 240] + np.random.default_rng(0).random((9, 3))
    text = "".join(f"{x!r} {y!r} {z!r} 117 73 49\n" for x, y, z in points.tolist())
    np.testing.assert_array_equal(read(text, "scan.XYZ"), points)


def test_columns_keep_a_flat_z(read):
    assert read(rows("{x} {y} 0"), columns=(0, 1, -1)).shape == (5, 3)


def test_thousands_are_read_beside_a_decimal_mark(read):
    for text in ("1.234,5;2\n3;4.000\n", '"1,234.5",2\n3,"4,000"\n', "1\xa0234,5;2\n3;4\xa0000\n"):
        assert read(text).tolist() == [[1234.5, 2], [3, 4000]]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (rows("{x} {y} 0.{i} 1.{i}"), {"columns": (0, 1)}),
        (rows("{j}0 {x} {y}"), {"columns": (1, 2)}),
        ("x,y,height\n" + rows("{x},{y},0.{i}"), {"columns": ("X", "Y")}),
        ("r,z,p\n" + rows("{x},{y},0.{i}"), {"columns": ("r", "z")}),
        ("r z T\n" + rows("{x} {y} 0.{i}"), {"columns": ("r", "z")}),
        ("# span [m] rise [m] load [N]\n" + rows("{x} {y} 0.{i}"), {"columns": (0, 1)}),
        (rows("{x} {y} 1").replace("1\n", "0\n", 2), {"columns": (0, 1)}),
        (rows("7 {x} {y}").replace("7 ", "3 ", 2), {"columns": (1, 2)}),
        ("x,y,x\n" + rows("{x},{y},0.{i}"), {"columns": (0, 1)}),
        ("0,1\n" + CSV, {"skip_lines": 1}),
        ("5 2\n" + PLAIN, {"skip_lines": 1}),
        ("title\n-2 3 -2.6 3.4\n" + PLAIN, {"skip_lines": 2}),
    ],
)
def test_the_option_in_the_message_settles_an_ambiguity(read, text, options):
    with pytest.raises(InputError, match=f"{next(iter(options))}="):
        read(text)
    np.testing.assert_array_equal(read(text, **options), NODES)


def test_clouds_in_3d_are_not_taken_for_planes_with_values(read):
    rng = np.random.default_rng(0)
    extruded = np.column_stack([np.tile(NODES, (2, 1)), np.repeat([0, 1], 5)])
    layered = np.column_stack([6 * rng.random((180, 2)), np.arange(180) % 5])
    for title in ("", "My point cloud", "x1 x2 x3"):
        for nodes in (extruded, layered, rng.random((40, 3))):
            text = "".join(f"\n{x!r} {y!r} {z!r}" for x, y, z in nodes.tolist())
            np.testing.assert_array_equal(read(title + text), nodes)


def test_a_third_column_that_follows_from_the_others_is_reported(read):
    points = np.random.default_rng(0).random((100, 2))
    text = "".join(f"{x} {y} {np.sin(x + 2 * y)}\n" for x, y in points)
    with pytest.warns(AccuracyWarning, match=r"columns=\(0, 1\)"):
        read(text)
    assert read(text, columns=(0, 1, 2)).shape == (100, 3)


def test_the_size_of_a_grid_is_not_a_node(read):
    text = "3 2\n" + PLAIN + "0.25 0.5\n"
    with pytest.raises(InputError, match="size of a grid.*skip_lines=1"):
        read(text)
    np.testing.assert_array_equal(read(text, skip_lines=1)[:5], NODES)
    # These are as many numbers as a grid of 2 by 2 nodes with IBLANK has.
    assert len(read("2 2\n5 1\n0 3\n4 4\n1 7\n6 2\n3 9\n")) == 7


def test_decimal_settles_thousands(read):
    text = "1,234;5,678\n2,500;7\n"
    with pytest.raises(InputError, match="'1,234'.*decimal="):
        read(text)
    assert read(text, decimal=",").tolist() == [[1.234, 5.678], [2.5, 7]]
    assert read(text, decimal=".").tolist() == [[1234, 5678], [2500, 7]]


@pytest.mark.parametrize("position", [0, 2, 5])
@pytest.mark.parametrize(
    "bad",
    ["1.5,", ",1.5", "1.5", "1.5,oops", "oops,1", "nan,nan", "#N/A,1.5", "1e999,1", "1_0,2"]
    + ["1.5,2.5,3.5", "1.5 2.5", "1.5,(2.5)", "1.5mm,2.5mm", "O.5,1.5", "\u20131.5,2"],
)
def test_a_damaged_row_is_named_and_never_dropped(read, bad, position):
    lines = CSV.splitlines()
    lines.insert(position, bad)
    with pytest.raises(InputError, match=rf"nodes\.txt: Line {position + 1}\b"):
        read("\n".join(lines))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("# nothing\n", {}, "no nodes"),
        ("VARIABLES = X, Y\nZONE I=6\nO.5 1.5\n" + PLAIN, {}, "Line 3"),
        ("x,y\n", {}, "No columns of numbers"),
        (rows("{x}"), {}, "two or three columns"),
        ("6\n" + PLAIN, {}, "announces 6 nodes but 5"),
        ("x,y\n" + rows("{x},{y}", ","), {}, "2 names but the rows have 4"),
        ("foil\n2. 2.\n\n0.0 0.0\n1.0 0.1\n\n0.0 0.0\n1.0 -0.1\n", {}, "point counts"),
        (PLAIN + "1,5 2,5\n", {}, "Line 6.*decimal mark"),
        (b"PK\3\4\0\0\0\0\x14", {}, "binary"),
        (b"\xe9 1 2", {"encoding": "utf-8"}, "not valid utf-8"),
        (PLAIN, {"encoding": "nonsense"}, "not a text encoding"),
        (PLAIN, {"columns": (0, 2)}, "no column 2"),
        (PLAIN, {"columns": (0, -2)}, "repeats"),
        (PLAIN, {"columns": ("x", "y")}, "No header"),
        (PLAIN, {"columns": "xy"}, "two or three names"),
        (PLAIN, {"decimal": ";"}, "decimal must"),
        (PLAIN, {"skip_lines": -1}, "skip_lines must"),
        (PLAIN, {"variable": "p"}, "applies only"),
    ],
)
def test_refusals_give_the_cause(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(InputError, match="Check the path"):
        read_nodes(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="not a regular file"):
        read_nodes(tmp_path)


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_NODES", "MAX_LINES", "MAX_LINE_LENGTH"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 4)
    with pytest.raises(InputError, match="(limit is|more than) 4"):
        read(PLAIN)


@pytest.mark.slow
def test_the_parser_raises_nothing_but_input_error():
    def check(data, options, xyz):
        nodes = parse_text(decode(data), ReaderOptions(**options), xyz=xyz)
        assert nodes.shape[1] in (2, 3) and np.isfinite(nodes).all()

    pieces = [bytes([byte]) for byte in b" \t\r\n,;|.\"'#%-+eD019xyz([)]\0\xff"]
    pieces += [word.encode() for word in ("nan", "1e999", "\ufeff", "²", "٣", "\x85", "9" * 400)]
    options = [{}, {}, {"decimal": ","}, {"columns": (1, 0)}, {"columns": ("x", "y")}]
    options += [{"skip_lines": 2}]
    whole = [text.encode()[:end] for text in CLEAN.values() for end in (None, 30, 9)]
    data = damaged(whole, st.sampled_from(pieces), lengths=(0, 1, 5), edits=6)
    assert (
        0.025 < refused_fraction(check, 2000, data, st.sampled_from(options), st.booleans()) < 0.975
    )


FINITE = st.floats(allow_nan=False, allow_infinity=False)


@examples(200)
@given(
    nodes=st.lists(st.tuples(FINITE, FINITE), min_size=3, max_size=8),
    marks=st.sampled_from([" .", "\t.", ",.", ";.", "|.", ";,", "\t,"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
)
def test_any_table_keeps_every_digit(nodes, marks, newline, encoding):
    separator, decimal = marks
    table = [("x", "y"), *([f"{x:.16e}".replace(".", decimal) for x in node] for node in nodes)]
    data = newline.join(map(separator.join, table)).encode(encoding)
    np.testing.assert_array_equal(parse_text(decode(data), ReaderOptions()), nodes)


def test_a_row_of_totals_is_not_a_node(tmp_path):
    (tmp_path / "a.csv").write_text("id,x,y\n1,0.5,1.5\n2,1.5,0.5\n3,2.5,2.5\nTotal,4.5,4.5\n")
    with pytest.raises(InputError, match="Line 5 is labelled 'Total'"):
        read_nodes(tmp_path / "a.csv")
