"""Compile the sparse product while the package is built. Without a compiler it is left out."""

import os
import shlex
import subprocess
import sysconfig
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCE = Path("jaxsbp/linalg/strips.cc")
LIBRARY = SOURCE.with_name("libstrips.so.1")
# No flag names a processor, so that a wheel runs on any of its family.
FLAGS = "-std=c++17 -O3 -DNDEBUG -ffp-contract=fast -shared -fPIC -fvisibility=hidden"


class SparseProduct(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        library = Path(self.root, LIBRARY)
        library.unlink(missing_ok=True)
        headers = Path(find_spec("jaxlib").origin).with_name("include")
        command = [*shlex.split(os.environ.get("CXX", "c++")), *FLAGS.split(), "-isystem", headers]
        try:
            subprocess.run([*command, SOURCE, "-o", library], cwd=self.root, check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"The sparse product will run in JAX, and not in C++: {error}")
            return
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data |= {"pure_python": False, "tag": f"py3-none-{platform}"}
        build_data["artifacts"].append(f"/{LIBRARY}")
