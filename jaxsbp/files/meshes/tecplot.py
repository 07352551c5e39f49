"""The zones of a Tecplot text file."""

import math
import re

import numpy as np

from jaxsbp.errors import InputError
from jaxsbp.files.meshes.elements import Block, Mesh, joined, structured
from jaxsbp.files.meshes.solids import Solids
from jaxsbp.files.numerals import expanded, parse_row
from jaxsbp.files.options import Columns
from jaxsbp.files.tables.columns import named_columns, requested_columns

# The header of a zone goes on over lines that are blank, or hold settings or parts of them.
_MORE = r"(?![ \t]*ZONE\b)(?:.*[=\[\]()].*|[ \t]*(?:[#\"].*)?$)"
_ZONE = re.compile(rf"^[ \t]*ZONE\b(?=[\s,]*\w+\s*=).*(?:\n{_MORE})*", re.I | re.M)
_RECORD = re.compile(
    r"^[ \t]*(?:TEXT|GEOMETRY|CUSTOMLABELS|DATASETAUXDATA|VARAUXDATA)\b", re.I | re.M
)
_SETTING = re.compile(r'(\w+)\s*=\s*("[^"]*"|\([^)]*\)|\[[^\]]*\]|[^\s,]+)')
_VARIABLES = re.compile(r'^[ \t]*VARIABLES\s*=(\s*.*(?:\n[ \t,]*".*)*)', re.I | re.M)
# The dimension and the nodes of each type of element.
_ELEMENTS = {"LINESEG": (1, 2), "TRIANGLE": (2, 3), "QUADRILATERAL": (2, 4)}
_ELEMENTS |= {"TETRAHEDRON": (3, 4), "BRICK": (3, 8)}

Settings = dict[str, str]
# The values of each variable, and the nodes of each element.
Zone = tuple[dict[int, np.ndarray], np.ndarray]


def without_zone_headers(text: str) -> str:
    """Zones that list one node a row, as one table with blank lines in place of their headers."""
    if not _VARIABLES.search(text):
        return text
    return _ZONE.sub(lambda header: "\n" * header[0].count("\n"), text)


def tecplot_mesh(text: str, columns: Columns | None, *, elements: bool) -> Mesh | None:
    """All zones as one mesh, or None if the text serves as a table.

    A single structured zone with one node a row does, unless its `elements` are wanted.
    """
    if not _ZONE.search(text):
        return None
    text = re.sub(r"(?m)^[ \t]*#.*", "", text)
    headers = list(_ZONE.finditer(text))
    settings = [{k.upper(): v.strip('"') for k, v in _SETTING.findall(h[0])} for h in headers]
    if not any(_element_type(zone) or _in_blocks(zone) for zone in settings):
        lists = all(sum(n > 1 for n in _grid_shape(zone)) < 2 for zone in settings)
        if lists or (len(headers) == 1 and not elements):
            return None
    listed = _VARIABLES.search(text, 0, headers[0].start())
    names = [a or b for a, b in re.findall(r'"([^"]*)"|([^\s,]+)', listed[1] if listed else "")]
    axes = requested_columns(columns, names, len(names)) if columns and names else None
    if not (axes := axes or named_columns(names)):
        raise InputError(
            f"Tecplot's VARIABLES are {names[:10]}. Name the coordinates X and Y, or choose them "
            "with columns=."
        )
    zones: list[Zone] = []
    meshes = {}
    ends = [*(header.start() for header in headers[1:]), len(text)]
    for k, (header, end, zone) in enumerate(zip(headers, ends, settings, strict=True), 1):
        name = f"zone {k}" + (f" ({zone['T'][:40]})" if zone.get("T") else "")
        try:
            zones.append(_zone(zone, _numbers(text, header.end(), end), len(names), zones))
            meshes[name] = _mesh(zone, zones[-1], axes)
        except InputError as error:
            raise InputError(f"In Tecplot's {name}: {error}") from None
    return joined(meshes)


def _element_type(zone: Settings) -> str:
    kind = (zone.get("ET") or zone.get("ZONETYPE", "")).upper().removeprefix("FE")
    return "" if kind == "ORDERED" else kind or ("unknown" if {"E", "ELEMENTS"} & set(zone) else "")


def _in_blocks(zone: Settings) -> bool:
    default = "BLOCK" if "VARLOCATION" in zone else "POINT"
    return zone.get("F", zone.get("DATAPACKING", default)).upper().endswith("BLOCK")


def _count(zone: Settings, *keys: str, default: int | None = None) -> int:
    value = next((zone[key] for key in keys if key in zone), str(default))
    if not re.fullmatch("0*[1-9][0-9]{0,8}", value):
        raise InputError(f"{keys[0]}= is missing, or is not a count. Export the file again.")
    return int(value)


def _grid_shape(zone: Settings) -> tuple[int, ...]:
    return tuple(_count(zone, key, default=1) for key in "KJI")


def _numbers(text: str, start: int, end: int) -> np.ndarray:
    body = expanded(_RECORD.split(text[start:end], maxsplit=1)[0])
    lines = enumerate(body.split("\n"), text.count("\n", 0, start) + 1)
    return np.array([value for line in lines for value in parse_row(*line, float, 0)])


def _variable_lists(setting: str, count: int) -> dict[int, str]:
    """From "([1-2,4]=a, [3])" to the value that each variable, counted from 0, is given."""
    found: dict[int, str] = {}
    for ranges, value in re.findall(r"\[([^\]]*)\](?:\s*=\s*(\w+))?", setting):
        for first, last in re.findall(r"([0-9]{1,9})(?:\s*-\s*([0-9]{1,9}))?", ranges):
            found |= dict.fromkeys(range(int(first) - 1, min(int(last or first), count)), value)
    return found


def _zone(zone: Settings, numbers: np.ndarray, count: int, earlier: list[Zone]) -> Zone:
    def source(number: str) -> Zone:
        if (index := _count({"A zone": number or str(len(earlier))}, "A zone")) > len(earlier):
            raise InputError(
                f"It shares data with zone {index}, which is not above it. Correct it."
            )
        return earlier[index - 1]

    if (kind := _element_type(zone)) and kind not in _ELEMENTS:
        raise InputError(f"Elements of type {kind[:20]} are not read. Export triangles or bricks.")
    if kind:
        nodes, cells = _count(zone, "NODES", "N", "I"), _count(zone, "ELEMENTS", "E", "J")
    else:
        nodes = math.prod(_grid_shape(zone))
        cells = math.prod(max(n - 1, 1) for n in _grid_shape(zone))
    duplicated = zone.get("D", "").upper()
    shared = _variable_lists(zone.get("VARSHARELIST", f"[{duplicated}]"), count)
    passive = _variable_lists(zone.get("PASSIVEVARLIST", ""), count)
    places = _variable_lists(zone.get("VARLOCATION", ""), count)
    own = [k for k in range(count) if k not in shared and k not in passive]
    sizes = [cells if places.get(k, "").upper() == "CELLCENTERED" else nodes for k in own]
    linked = zone.get("CONNECTIVITYSHAREZONE", "" if "FECONNECT" in duplicated else None)
    width = _ELEMENTS[kind][1] if kind and linked is None else 0
    if len(numbers) != (expected := sum(sizes) + cells * width):
        raise InputError(
            f"The header calls for {expected:,} numbers, and {len(numbers):,} follow. "
            "Export the file again."
        )
    data, links = np.split(numbers, [sum(sizes)])
    if not ((links >= 1) & (links <= nodes)).all() or (links % 1).any():
        raise InputError("An element refers to a node that is missing. Export the file again.")
    if _in_blocks(zone) or len(set(sizes)) != 1:
        values = dict(zip(own, np.split(data, np.cumsum(sizes, dtype=int)[:-1]), strict=False))
    else:
        values = dict(zip(own, data.reshape(-1, len(own)).T, strict=True))
    values |= {k: source(number)[0].get(k, np.zeros(0)) for k, number in shared.items()}
    nodal = {k: value for k, value in values.items() if len(value) == nodes}
    if linked is not None:
        return nodal, source(linked)[1]
    return nodal, links.reshape(cells, width).astype(int) - 1


def _mesh(zone: Settings, data: Zone, axes: list[int]) -> Mesh:
    values, links = data
    if not set(axes) <= set(values):
        raise InputError("A coordinate is not given at the nodes. Export the file again.")
    points = np.column_stack([values[axis] for axis in axes])
    if not (kind := _element_type(zone)):
        return structured(points.reshape(*_grid_shape(zone), -1))
    dim, corners = _ELEMENTS[kind]
    if links.shape[1] != corners:
        raise InputError("It shares elements of another type. Export the file again.")
    if dim == 3:
        return Mesh(points, [], [Solids(corners, 1, links)])
    title = zone.get("T", "").strip()
    return Mesh(points, [Block(corners, 1, links, (title,) if title else ())])
