"""Pictures of nodes and fields. Each function takes and returns matplotlib axes."""

from jaxsbp.plot.fields import field

__all__ = ["field"]
