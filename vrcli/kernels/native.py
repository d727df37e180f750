"""Kernel source → machine code for this processor, through a disk cache."""

import contextlib
import ctypes
import functools
import hashlib
import os
import threading
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import platformdirs

from vrcli.meter import compiling

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_char_p)
_DIGEST_BYTES = 32
_lock = threading.Lock()
_loaded: dict[str, Callable[[bytes], None]] = {}


def cache_folder() -> Path:
    return Path(os.environ.get("VRMC_CACHE_DIR") or platformdirs.user_cache_dir("vrmc")) / "kernels"


@functools.cache
def processor() -> tuple[str, str]:
    """The name and features to compile for: the host's, unless Numba's variables say otherwise."""
    name, features = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    if features is None and not name:
        with contextlib.suppress(RuntimeError):
            features = llvm.get_host_cpu_features().flatten()
    return name or llvm.get_host_cpu_name(), features or ""


def _machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=2, jit=True)


@functools.cache
def _engine() -> Any:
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
            path = cache_folder() / f"{name}.o"
            code = _read(path)
            if code is None:
                module = llvm.parse_assembly(specialised(source, cost, name))
                module.verify()
                code = _machine().emit_object(module)
                _write(path, code)
            _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
            _engine().finalize_object()
            _loaded[name] = _SIGNATURE(_engine().get_function_address(name))
        return _loaded[name]


def _digest(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def _read(path: Path) -> bytes | None:
    """The cached code, unless it is missing, damaged or another kernel's."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, code = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return code if digest == _digest(path, code) else None


def _write(path: Path, code: bytes) -> None:
    """A cache that cannot be written only costs time."""
    draft = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
    with contextlib.suppress(OSError):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_digest(path, code) + code)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
