"""Tests on several devices. Those of a process are fixed, so each such test starts its own."""

import warnings
from functools import wraps
from pathlib import Path

import jaxsbp as sbp
from experiments.cluster.launch import run


def on_devices(count):
    """The test runs in a process with this many devices, where a gather is an error."""

    def decorate(test):
        @wraps(test)
        def outer(tmp_path):
            if not isinstance(tmp_path, str):
                task = f"{test.__module__}:{test.__name__}"
                run(task, 1, str(tmp_path), devices=count, timeout=280)
                return
            warnings.simplefilter("error", sbp.GatherWarning)
            test(Path(tmp_path))

        return outer

    return decorate
