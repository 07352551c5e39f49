"""Several processes on this machine: that they match one, and how their costs scale."""
