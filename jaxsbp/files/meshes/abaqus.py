"""An Abaqus input file: its parts, placed as the assembly says, and their sets and surfaces."""

import copy
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from jaxsbp.errors import InputError
from jaxsbp.files import limits
from jaxsbp.files.meshes.abaqus_keywords import Keyword, read_keywords, reals, words
from jaxsbp.files.meshes.abaqus_parts import Part
from jaxsbp.files.meshes.elements import Mesh, joined
from jaxsbp.files.numerals import parse_row

# These keywords make or move nodes and elements.
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT"}
_FLATTEN = "Import the model into Abaqus/CAE, and write the input file from there"
_LABEL = re.compile("[0-9]{1,18}")

# The instance, or "" for the scope itself, and a label.
Member = tuple[str, int]


def abaqus_mesh(path: Path, encoding: str | None) -> Mesh:
    """The instances as one mesh, or the parts where they lie if there is no instance."""
    parts, instances, top = _scopes(read_keywords(path, encoding))
    placed = {keyword.required("NAME"): (keyword, body) for keyword, body in instances}
    if len({name.upper() for name in placed}) < len(instances):
        raise InputError("Two instances have the same name. Rename one.")
    library = {name.upper(): _Scope({}).read(body) for name, body in parts.items()}
    scopes = {} if placed else {name: library[name.upper()] for name in parts}
    for name, (keyword, body) in placed.items():
        if (part := library.get(keyword.required("PART").upper())) is None:
            raise keyword.fault(f"places the part {keyword.required('PART')!r}, which is missing")
        limits.check_node_count(1 + sum(len(s.part.nodes) for s in (part, *scopes.values())))
        scopes[name] = copy.deepcopy(part).read(body)
    if len(scopes) > 1:
        for name, scope in scopes.items():
            scope.qualify(name)
    own = _Scope({name.upper(): scope for name, scope in scopes.items()}).read(top)
    if any(scope.part.elements for scope in scopes.values()):
        for scope in (*scopes.values(), own):
            scope.part.drop_reference_points()
    meshes = {name: scope.part.mesh() for name, scope in (scopes | {"the assembly": own}).items()}
    for name, (keyword, _) in placed.items():
        meshes[name] = meshes[name]._replace(points=_moved(meshes[name].points, keyword))
    if not (filled := {name: mesh for name, mesh in meshes.items() if len(mesh.points)}):
        raise InputError("The Abaqus file has no *Node lines. Mesh the model, then write it.")
    return joined(filled)


def _scopes(
    keywords: list[Keyword],
) -> tuple[dict[str, list[Keyword]], list[tuple[Keyword, list[Keyword]]], list[Keyword]]:
    """The keywords within each part, within each instance, and outside them all."""
    parts: dict[str, list[Keyword]] = {}
    instances: list[tuple[Keyword, list[Keyword]]] = []
    top: list[Keyword] = []
    body = top
    for keyword in keywords:
        if keyword.name in _GENERATORS:
            raise keyword.fault("is not read", _FLATTEN)
        if keyword.name == "PART":
            if keyword.required("NAME").upper() in map(str.upper, parts):
                raise keyword.fault(f"repeats the name {keyword.required('NAME')!r}")
            body = parts[keyword.required("NAME")] = []
        elif keyword.name == "INSTANCE":
            instances.append((keyword, body := []))
        elif keyword.name in ("ENDPART", "ENDINSTANCE"):
            body = top
        else:
            body.append(keyword)
    if body is not top:
        raise InputError(
            "A part or an instance has no end, so the file is cut short. Write it again."
        )
    return parts, instances, top


class _Scope:
    """A part and its sets, which in the assembly may refer to `instances`. Case is ignored."""

    def __init__(self, instances: dict[str, "_Scope"]) -> None:
        self.part, self.instances = Part(), instances
        self.sets: dict[tuple[str, str], list[Member]] = {}
        self.spellings: dict[str, str] = {}

    def read(self, keywords: list[Keyword]) -> "_Scope":
        frame = np.zeros(3), np.eye(3)
        for keyword in keywords:
            if keyword.name == "SYSTEM":
                frame = _frame(keyword)
            elif keyword.name == "NODE":
                self._add(keyword, "NSET", [("", k) for k in self.part.add_nodes(keyword, *frame)])
            elif keyword.name == "ELEMENT":
                self._add(keyword, "ELSET", [("", k) for k in self.part.add_elements(keyword)])
            elif keyword.name in ("NSET", "ELSET"):
                keyword.required(keyword.name)
                self._add(keyword, keyword.name, list(self._listed(keyword)))
        # A surface may come before the sets that it names.
        for keyword in keywords:
            if keyword.name == "SURFACE":
                self._add_surface(keyword)
        return self

    def qualify(self, instance: str) -> None:
        """Let each name of the part also be written "instance.name"."""
        part = self.part
        part.node_sets.update({f"{instance}.{n}": list(own) for n, own in part.node_sets.items()})
        part.sides.update({f"{instance}.{n}": list(own) for n, own in part.sides.items()})

    def _part(self, instance: str) -> Part:
        return self.instances[instance].part if instance else self.part

    def _add(self, keyword: Keyword, kind: str, members: list[Member]) -> None:
        if not (name := keyword.parameters.get(kind)):
            return
        name = self.spellings.setdefault(name.upper(), name)
        known = self.sets.get((kind, name.upper()), [])
        self.sets[kind, name.upper()] = list(dict.fromkeys(known + members))
        for instance, label in members:
            if kind == "ELSET":
                self._part(instance).sides[name].append((label, 0))
            elif "INTERNAL" not in keyword.parameters:
                self._part(instance).node_sets[name].append(label)

    def _listed(self, keyword: Keyword) -> Iterator[Member]:
        instance = keyword.parameters.get("INSTANCE", "").upper()
        if instance and instance not in self.instances:
            raise keyword.fault(f"refers to the instance {instance!r}, which is missing")
        if keyword.name == "NSET" and "ELSET" in keyword.parameters:
            elements = self._members(keyword, "ELSET", keyword.required("ELSET"), instance)
            for owner, label in elements:
                yield from ((owner, k) for k in self._part(owner).elements.get(label, (0, []))[1])
        for number, line in keyword.rows:
            if "GENERATE" in keyword.parameters:
                first, last, step = [*parse_row(number, line, int, 2), 1][:3]
                if step < 1 or not 0 <= (last - first) // step < limits.MAX_LINES:
                    raise keyword.fault(f"has no usable range on line {number}")
                yield from ((instance, label) for label in range(first, last + 1, step))
            else:
                for word in words(line):
                    yield from self._members(keyword, keyword.name, word, instance)

    def _members(self, keyword: Keyword, kind: str, word: str, instance: str = "") -> list[Member]:
        """What a label or the name of a set stands for. Either may follow "instance."."""
        word = word.upper()
        prefix, _, rest = word.partition(".")
        if prefix in self.instances and (kind, word) not in self.sets:
            instance, word = prefix, rest
        if _LABEL.fullmatch(word):
            return [(instance, int(word))]
        if instance and (kind, word) in self.instances[instance].sets:
            return [(instance, label) for _, label in self.instances[instance].sets[kind, word]]
        if (kind, word) not in self.sets:
            raise keyword.fault(f"refers to the set {word[:40]!r}, which is missing")
        return self.sets[kind, word]

    def _add_surface(self, keyword: Keyword) -> None:
        name, kind = keyword.required("NAME"), keyword.parameters.get("TYPE", "ELEMENT").upper()
        # Analytical and combined surfaces list no elements.
        if kind not in ("ELEMENT", "NODE") or {"COMBINE", "CROP"} & set(keyword.parameters):
            return
        for _, line in keyword.rows:
            target, side = [*words(line), "", ""][:2]
            edge = re.fullmatch("[SE]([1-6])", side.upper())
            family = "NSET" if kind == "NODE" else "ELSET"
            for instance, label in self._members(keyword, family, target) if target else ():
                part = self._part(instance)
                dim, nodes = part.elements.get(label, (0, []))
                if kind == "NODE":
                    part.node_sets[name].append(label)
                elif edge or dim == 1 or side.upper() in ("SPOS", "SNEG"):
                    part.sides[name].append((label, int(edge[1]) if edge else 0))
                elif not side:
                    # With no side, the surface is all that is free of these elements.
                    part.node_sets[name] += nodes


def _frame(system: Keyword) -> tuple[np.ndarray, np.ndarray]:
    """The origin and the axes, from that point, one on the x axis and one in the xy plane."""
    values = [value for row in system.rows for value in reals(*row, 1)]
    origin, on_axis, in_plane = np.pad(values[:9], (0, max(9 - len(values), 0))).reshape(3, 3)
    with np.errstate(all="ignore"):
        x = on_axis - origin if len(values) > 3 else np.eye(3)[0]
        z = np.cross(x, in_plane - origin) if len(values) > 6 else np.eye(3)[2]
        axes = np.array([np.cross(y := np.cross(z, x), z), y, z])
        axes = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    if not np.isfinite(axes).all():
        raise system.fault("has points that give no axes")
    return origin, axes


def _moved(points: np.ndarray, instance: Keyword) -> np.ndarray:
    """An instance is translated, and then turned about the axis from one point to another."""
    for number, line in instance.rows:
        values = np.array(reals(number, line, 1))
        axis = values[3:6] - values[:3] if len(values) == 7 else np.zeros(3)
        if not np.isfinite(values).all() or not (len(values) <= 3 or axis.any()):
            raise instance.fault(f"has neither a translation nor a rotation on line {number}")
        if len(values) <= 3:
            points = points + np.pad(values, (0, 3 - len(values)))
        else:
            turn = Rotation.from_rotvec(values[6] * axis / np.linalg.norm(axis), degrees=True)
            # Rounding makes right angles exact.
            points = (points - values[:3]) @ turn.as_matrix().round(15).T + values[:3]
    return points
