"""Kernel source → machine code for this processor, through a disk cache."""

import contextlib
import ctypes
import functools
import hashlib
import os
import re
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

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
_MULTIPLY_ADD = """
define double @fused(double %x) {
  %y = call double @llvm.fma.f64(double %x, double %x, double %x)
  ret double %y
}
declare double @llvm.fma.f64(double, double, double)
"""
# An engine can free its code only all at once, so it is replaced when it has this many kernels. That is
# several times what one run uses, and a kernel that is needed again comes from the disk cache.
_KERNELS_IN_AN_ENGINE = 128


class _Loaded(NamedTuple):
    """The function is valid only for as long as its engine lives."""

    function: Callable[[bytes], None]
    engine: Any


_lock = threading.Lock()
_loaded: dict[str, _Loaded] = {}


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
    name, features = name or llvm.get_host_cpu_name(), features or ""
    if "+fma" not in features.split(","):
        _warn_without_fma(name, features)
    return name, features


def _warn_without_fma(name: str, features: str) -> None:
    """Only LLVM knows what a processor's name implies, so it is asked whether it would call C's `fma`."""
    import multiprocessing

    code = _machine(name, features).emit_assembly(llvm.parse_assembly(_MULTIPLY_ADD))
    is_worker = multiprocessing.parent_process() is not None
    if re.search(r"\b_?fma\b", code) and not is_worker:
        warnings.warn(
            f"the processor ({name}) has no fused multiply-add (FMA), so runs are up to 50 times slower. "
            "In a virtual machine, pass the host's processor through; on Apple silicon, use an arm64 Python; "
            "and unset NUMBA_CPU_NAME and NUMBA_CPU_FEATURES.",
            stacklevel=1,
        )


def _check_processor(name: str) -> None:
    """LLVM aborts on a name that it does not know, and gives no list, so a child process tries it."""
    import subprocess

    trial = subprocess.run([sys.executable, "-c", _TRIAL, name], capture_output=True)
    if b"not a recognized processor" in trial.stderr or b"LLVM ERROR" in trial.stderr:
        raise ConfigError(
            f"NUMBA_CPU_NAME is {name[:60]!r}, which is not a processor that LLVM can compile for here",
            f"Unset it, or give a name such as {llvm.get_host_cpu_name()}, which is this machine's.",
        )


def _machine(name: str, features: str) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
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
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(*processor()))


def specialised(source: str, cost: int, name: str) -> str:
    """Several registers' worth of lanes hide the latency of a short body; a long one has no room for it."""
    register, short = (8, 1000) if "+avx512f" in processor()[1] else (4, 250)
    lanes = register * (4 if cost < short else 2 if cost < 1500 else 1)
    numbers = "<" + ", ".join(f"i64 {lane}" for lane in range(lanes)) + ">"
    return source.replace("<N>", str(lanes)).replace("<LANE_NUMBERS>", numbers).replace("<NAME>", name)


def assembly(source: str, cost: int) -> str:
    """The machine code as text, to see what the processor is given."""
    return str(_machine(*processor()).emit_assembly(llvm.parse_assembly(specialised(source, cost, "kernel"))))


def load(source: str, cost: int) -> Callable[[bytes], None]:
    """Returns the kernel as a function, which does not keep the machine code in memory."""
    with compiling():
        target = (llvmlite.__version__, llvm.get_process_triple(), *processor())
        name = "k" + hashlib.sha256(repr((target, specialised(source, cost, ""))).encode()).hexdigest()[:32]

    def call(layout: bytes) -> None:
        # The local name keeps the engine alive during the call, even if another thread replaces it.
        loaded = _loaded.get(name) or _add_to_engine(name, source, cost)
        loaded.function(layout)

    return call


def _add_to_engine(name: str, source: str, cost: int) -> _Loaded:
    with compiling(), _lock:
        if name not in _loaded:
            code = cached(f"{name}.o", lambda: _object_code(specialised(source, cost, name)))
            if len(_loaded) >= _KERNELS_IN_AN_ENGINE:
                _engine.cache_clear()
                _loaded.clear()
            engine = _engine()
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _loaded[name] = _Loaded(_SIGNATURE(engine.get_function_address(name)), engine)
        return _loaded[name]


def _object_code(source: str) -> bytes:
    module = llvm.parse_assembly(source)
    module.verify()
    return bytes(_machine(*processor()).emit_object(module))
