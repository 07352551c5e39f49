"""Files in and out. Everything here runs on the host."""

from jaxsbp.files.nodes import read_nodes

__all__ = ["read_nodes"]
