"""The wait for a first result, here and in the release. Run it on an idle machine.

Each case runs in a new process with an empty cache. The parts `lambdas` and `outlines` are long
sweeps on this checkout alone, in which memory and memory maps should level off.
"""

import argparse
import json
import os
import subprocess
import sys
import tarfile
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

HERE = Path(__file__).resolve().parents[1]
RELEASE = "22cde3c"
# Seconds. A sweep takes the longest.
TIME_OUT = 3600


class Line(NamedTuple):
    """A function of `waiting_cases`, which is timed in the last of so many `processes`."""

    title: str
    case: str
    processes: int = 1


LINES = {
    "readme": Line("the README's example, from starting Python", "configured"),
    "second": Line("the same in a second process, over the release's first", "configured", 2),
    "jit": Line("the same gradient under the user's jit", "jitted"),
    "solution": Line("a first solution on 1,300 nodes", "solution"),
    "airfoils": Line("each further airfoil on 2,000 nodes", "airfoils"),
    "reading": Line("reading 60 airfoils", "reading"),
    "optimisation": Line("20 steps of optimize_shape on 400 nodes", "optimisation"),
    "spline": Line("a gradient of diffusion round a spline", "spline"),
}
SWEEPS = "lambdas", "outlines"


class Checkout:
    """Runs cases on one tree. Each case has its own working folder and cache, in `scratch`."""

    def __init__(self, tree: Path, scratch: Path, script: str = "waiting_cases.py") -> None:
        self.tree, self.scratch, self.script = (
            tree.resolve(),
            scratch,
            HERE / "experiments" / script,
        )
        self.records: dict[str, list[dict[str, float]]] = {}

    def run(self, case: str, stdout: int | None = None) -> bytes:
        (folder := self.scratch / case).mkdir(parents=True, exist_ok=True)
        settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        settings |= {"PYTHONPATH": str(self.tree), "XDG_CACHE_HOME": str(folder)}
        command = [sys.executable, "-P", self.script, case, self.tree, str(time.time())]
        return subprocess.run(
            command, cwd=folder, env=settings, stdout=stdout, timeout=TIME_OUT, check=True
        ).stdout

    def record(self, case: str, process: int) -> dict[str, float]:
        records = self.records.setdefault(case, [])
        while len(records) < process:
            records.append(json.loads(self.run(case, subprocess.PIPE).splitlines()[-1]))
        return records[process - 1]


def unpacked_release(folder: Path) -> Path:
    folder.mkdir()
    archive = folder / "release.tar"
    subprocess.run(["git", "archive", "-o", archive, RELEASE, "jaxsbp"], cwd=HERE, check=True)
    with tarfile.open(archive) as files:
        files.extractall(folder, filter="data")
    return folder


def described(record: dict[str, float]) -> str:
    phases = ", ".join(f"{name} {record[name]:5.2f} s" for name in ("tracing", "lowering", "XLA"))
    return (
        f"{record['seconds']:6.2f} s, {record['programs']:4.0f} programs, {phases}; "
        f"result {record['result']:.9g}"
    )


def compare(parts: Sequence[str] = tuple(LINES), release: Path | None = None) -> None:
    with TemporaryDirectory(prefix="jaxsbp-") as name:
        scratch = Path(name)
        old = Checkout(release or unpacked_release(scratch / "release"), scratch / "old")
        new = Checkout(HERE, scratch / "new")
        for part in parts:
            if part in SWEEPS:
                print(f"a sweep of new {part}", flush=True)
                new.run(part)
                continue
            title, case, processes = LINES[part]
            before, now = old.record(case, 1), new.record(case, processes)
            print(f"{title}: {before['seconds'] / now['seconds']:.1f} times as fast")
            print(f"  release {described(before)}\n  now     {described(now)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=[*LINES, *SWEEPS], default=list(LINES))
    parser.add_argument("--release", type=Path, help="a checkout of it; by default, one from git")
    options = parser.parse_args()
    compare(options.parts, options.release)


if __name__ == "__main__":
    main()
