"""The disk cache, of machine code and of tables that are slow to obtain."""

import contextlib
import hashlib
import os
from collections.abc import Callable
from pathlib import Path

import platformdirs

from vrcli.files import replace_atomically

_DIGEST_BYTES = 32


def cache_folder() -> Path:
    return Path(os.environ.get("VRMC_CACHE_DIR") or platformdirs.user_cache_dir("vrmc")) / "kernels"


def cached(name: str, make: Callable[[], bytes]) -> bytes:
    """Returns the contents of the cached file, which `make` supplies if it is missing or damaged."""
    path = cache_folder() / name
    contents = _read(path)
    if contents is None:
        contents = make()
        _write(path, contents)
    return contents


def _digest(path: Path, contents: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + contents).digest()


def _read(path: Path) -> bytes | None:
    """Returns the stored contents, unless they are missing, damaged or another file's."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, contents = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return contents if digest == _digest(path, contents) else None


def _write(path: Path, contents: bytes) -> None:
    """A cache that cannot be written only costs time."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_atomically(path, _digest(path, contents) + contents)
