"""Files in and out. Everything here runs on the host."""

from jaxsbp.files.checkpoints import load_checkpoint, save_checkpoint
from jaxsbp.files.domains import read_domain
from jaxsbp.files.loading import load
from jaxsbp.files.matrices import export
from jaxsbp.files.nodes import read_nodes
from jaxsbp.files.saving import save
from jaxsbp.files.shapes import read_shape
from jaxsbp.files.vtk import write_vtk

__all__ = [
    "export",
    "load",
    "load_checkpoint",
    "read_domain",
    "read_nodes",
    "read_shape",
    "save",
    "save_checkpoint",
    "write_vtk",
]
