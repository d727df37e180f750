"""Kernel source → machine code for this processor, through a disk cache."""

import contextlib
import ctypes
import functools
import hashlib
import os
import sys
import threading
from collections.abc import Callable
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from vrcli.errors import ConfigError, RunError
from vrcli.kernels.cache import cached
from vrcli.meter import compiling

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_char_p)
_TRIAL = """
import sys, llvmlite.binding as llvm
llvm.initialize_native_target()
llvm.initialize_native_asmprinter()
machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(cpu=sys.argv[1])
machine.emit_object(llvm.parse_assembly("define void @nothing() { ret void }"))
"""
_lock = threading.Lock()
_loaded: dict[str, Callable[[bytes], None]] = {}


# Numba reads this variable too. LLVM has no processor called "native", and would abort.
if os.environ.get("NUMBA_CPU_NAME", "").lower() in ("native", "host"):
    del os.environ["NUMBA_CPU_NAME"]


@functools.cache
def processor() -> tuple[str, str]:
    """Returns the name and features to compile for: the host's, unless Numba's variables say otherwise."""
    name, features = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    if name:
        _check_processor(name)
    elif features is None:
        with contextlib.suppress(RuntimeError):
            features = llvm.get_host_cpu_features().flatten()
    return name or llvm.get_host_cpu_name(), features or ""


def _check_processor(name: str) -> None:
    """LLVM aborts on a name that it does not know, and gives no list, so a child process tries it."""
    import subprocess

    trial = subprocess.run([sys.executable, "-c", _TRIAL, name], capture_output=True)
    if b"not a recognized processor" in trial.stderr or b"LLVM ERROR" in trial.stderr:
        raise ConfigError(
            f"NUMBA_CPU_NAME is {name[:60]!r}, which is not a processor that LLVM can compile for here",
            f"Unset it, or give a name such as {llvm.get_host_cpu_name()}, which is this machine's.",
        )


def _machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=2, jit=True)


@functools.cache
def _engine() -> Any:
    try:
        llvm.check_jit_execution()
    except OSError:
        raise RunError(
            "this system forbids executable memory, which the compiled kernels need. Have it allowed "
            "(SELinux's `execmem`, or systemd's `MemoryDenyWriteExecute=no`), or use another machine."
        ) from None
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())


def specialised(source: str, cost: int, name: str) -> str:
    """Several registers' worth of lanes hide the latency of a short body; a long one has no room for it."""
    register, short = (8, 1000) if "+avx512f" in processor()[1] else (4, 250)
    lanes = register * (4 if cost < short else 2 if cost < 1500 else 1)
    numbers = "<" + ", ".join(f"i64 {lane}" for lane in range(lanes)) + ">"
    return source.replace("<N>", str(lanes)).replace("<LANE_NUMBERS>", numbers).replace("<NAME>", name)


def assembly(source: str, cost: int) -> str:
    """The machine code as text, to see what the processor is given."""
    return str(_machine().emit_assembly(llvm.parse_assembly(specialised(source, cost, "kernel"))))


def load(source: str, cost: int) -> Callable[[bytes], None]:
    with compiling(), _lock:
        target = (llvmlite.__version__, llvm.get_process_triple(), *processor())
        name = "k" + hashlib.sha256(repr((target, specialised(source, cost, ""))).encode()).hexdigest()[:32]
        if name not in _loaded:
            code = cached(f"{name}.o", lambda: _object_code(specialised(source, cost, name)))
            _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
            _engine().finalize_object()
            _loaded[name] = _SIGNATURE(_engine().get_function_address(name))
        return _loaded[name]


def _object_code(source: str) -> bytes:
    module = llvm.parse_assembly(source)
    module.verify()
    return bytes(_machine().emit_object(module))
