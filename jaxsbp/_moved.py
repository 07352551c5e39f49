"""The modules of earlier releases that have moved. Their public names still import from them."""

import sys
from types import ModuleType

MOVED = {
    "jaxsbp.linearization": ["Linearization"],
    "jaxsbp.planner": ["operators", "plan"],
    "jaxsbp.planning": [],
    "jaxsbp.planning.plan": ["Plan"],
    "jaxsbp.products": ["MatrixProducts"],
    "jaxsbp.sparse": ["SparseMatrix"],
}


def register(package: ModuleType) -> None:
    """Make each old path a module that holds its names, taken from the package."""
    for path, names in MOVED.items():
        module = sys.modules[path] = ModuleType(path)
        vars(module).update({name: getattr(package, name) for name in names})
        parent, _, child = path.rpartition(".")
        setattr(sys.modules[parent], child, module)
