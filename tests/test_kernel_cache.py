import json
import os
import platform
import subprocess
import sys
import weakref

import numpy as np
import pytest

from vrcli.kernels import compile_kernel, filled, native
from vrcli.symbolic import functions as fn

PROGRAM = """
import json
import numpy as np
from vrcli.kernels import compile_kernel, native
from vrcli.symbolic import functions as fn
x = fn.internal("x")
kernel = compile_kernel((fn.exp(x) * fn.sin(x) + fn.log(x),), ((x,),))
values = kernel(np.linspace(1, 2, 64)[None])[0].tolist()
print(json.dumps([values, native.assembly(kernel.source, kernel.cost)]))
"""
POINTS = np.linspace(1, 2, 64)
on_x86 = pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names x86 processors")


def run_in(cache, **variables):
    """Checks the values and the warning about a processor without FMA. Returns the machine code as text."""
    environment = os.environ | {"VRMC_CACHE_DIR": str(cache)} | variables
    done = subprocess.run([sys.executable, "-c", PROGRAM], env=environment, capture_output=True, check=True)
    values, assembly = json.loads(done.stdout)
    np.testing.assert_allclose(values, np.exp(POINTS) * np.sin(POINTS) + np.log(POINTS), rtol=1e-14)
    is_slow = variables.get("NUMBA_CPU_NAME") == "x86-64"
    assert done.stderr.count(b"no fused multiply-add") == is_slow
    return assembly


def test_the_cache_is_reused_and_mended(tmp_path):
    run_in(tmp_path)
    (stored,) = tmp_path.rglob("*.o")
    written, code = stored.stat().st_mtime_ns, stored.read_bytes()
    run_in(tmp_path)
    assert stored.stat().st_mtime_ns == written
    stored.write_bytes(code[:100] + bytes(len(code) - 100))
    run_in(tmp_path)
    assert stored.read_bytes() == code


@on_x86
def test_each_processor_has_its_own_code_and_avx2_is_vectorised(tmp_path):
    assembly = run_in(tmp_path, NUMBA_CPU_NAME="haswell")
    assert "zmm" not in assembly
    assert sum("vfmadd" in line and "pd" in line and "ymm" in line for line in assembly.splitlines()) > 30
    assert "ymm" not in run_in(tmp_path, NUMBA_CPU_NAME="x86-64")
    assert len(list(tmp_path.rglob("*.o"))) == 2


@pytest.mark.parametrize("width", [1, 32, 45, 600])
def test_a_kernel_carries_and_records_state_at_any_width(width):
    x, y, rate = fn.internals("x", 3)
    kernel = compile_kernel((rate * x + y,), ((x,), (y,)), ((rate,),))
    noise, rates = np.random.default_rng(0).random((3, 1, width)), np.array([[2.0], [3.0], [5.0]])
    expected = ((2 + noise[0]) * 3 + noise[1]) * 5 + noise[2]
    state, path = filled([1.0], width), np.ones((4, 1, width))
    np.testing.assert_allclose(kernel(state, noise, rates, out=state), expected)
    np.testing.assert_allclose(kernel(path[:-1], noise, rates, out=path[1:])[-1], expected)


def test_old_machine_code_is_freed_and_its_kernel_still_runs(monkeypatch):
    monkeypatch.setattr(native, "_KERNELS_IN_AN_ENGINE", 2)
    x = fn.internal("x")
    kernels = {factor: compile_kernel((factor * x,), ((x,),)) for factor in range(7001, 7006)}
    engines = weakref.WeakSet()
    for factor, kernel in 2 * list(kernels.items()):
        np.testing.assert_array_equal(kernel(POINTS[None])[0], factor * POINTS)
        engines.add(native._engine())
        assert len(engines) == 1 and len(native._loaded) <= 2
