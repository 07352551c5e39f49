"""`configure` in new processes, with a cache that is empty, full, damaged, shared or unusable."""

import json
import os
import subprocess
import sys

import jax
import pytest

from jaxsbp.core import cache, polynomials

SCRIPT = """
import json, jax, numpy as np
before = dict(jax.config.values)
import jaxsbp as sbp
assert jax.config.values == before
sbp.configure()
traced = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="": traced.append(fun_name) if "jaxpr_trace" in event else None
)
nodes = np.linspace(0.02, 0.98, 20)[:, None]
plan = sbp.plan(nodes, sbp.Domain([0], [1]), degree=1)
slope = jax.grad(lambda a: sbp.build(plan, nodes, sbp.Domain([0], [a])).mass.sum())(1.0)
print(json.dumps([float(slope), sum("fit_cells" in name for name in traced)]))
"""


def start(folder, script=SCRIPT):
    env = {key: value for key, value in os.environ.items() if not key.startswith(("JAX_", "TF_"))}
    streams = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
    env["XDG_CACHE_HOME"] = str(folder)
    return subprocess.Popen([sys.executable, "-c", script], env=env, text=True, **streams)


def traced_again(process):
    """Whether the process traced the cells' fits. The length's derivative must be 1."""
    output, errors = process.communicate(timeout=300)
    assert (process.returncode, errors) == (0, "") or "persistent compilation cache" in errors
    slope, traces = json.loads(output)
    assert slope == pytest.approx(1, abs=1e-10)
    return traces > 0


@pytest.mark.slow
def test_later_processes_trace_no_kernel_and_mend_a_damaged_cache(tmp_path):
    together = start(tmp_path), start(tmp_path)
    assert sum(map(traced_again, together))
    assert not traced_again(start(tmp_path))
    files = [file for file in tmp_path.rglob("*") if file.is_file()]
    for number, file in enumerate(files):
        data = file.read_bytes()
        file.write_bytes((b"", data[: len(data) // 2], data[:-9] + 9 * b"?")[number % 3])
    assert traced_again(start(tmp_path))
    assert not traced_again(start(tmp_path))


@pytest.mark.slow
def test_a_folder_that_cannot_be_made_is_reported_and_does_no_harm(tmp_path):
    (tmp_path / "file").touch()
    script = "import jaxsbp, jax.numpy as jnp; jaxsbp.configure(); print((jnp.ones(2) + 1).dtype)"
    output, errors = start(tmp_path / "file", script).communicate(timeout=300)
    assert output.split() == ["float64"] and "XDG_CACHE_HOME" in errors


def test_only_the_librarys_own_code_is_filed(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", tmp_path)
    ours = cache.entry((polynomials.monomials, 2), [])
    assert ours == cache.entry((polynomials.monomials, 2), [])
    assert ours != cache.entry((polynomials.monomials, 3), [])
    for theirs in (start, lambda x: x, object(), json.JSONDecoder()):
        assert cache.entry((polynomials.monomials, theirs), []) is None


def test_a_program_with_a_callback_runs_and_is_not_filed(tmp_path):
    seen, entry = [], cache.Entry(tmp_path / "entry")

    def doubled(x):
        jax.debug.callback(seen.append, x)
        return 2 * x

    program = entry.compile(doubled, [jax.ShapeDtypeStruct((), float)], None, None)
    assert program(1.5) == 3 and entry.load() is None
    jax.effects_barrier()
    assert seen == [1.5]
