"""Files in and out. Everything here runs on the host."""

from jaxsbp.files.domains import read_domain
from jaxsbp.files.nodes import read_nodes
from jaxsbp.files.shapes import read_shape

__all__ = ["read_domain", "read_nodes", "read_shape"]
