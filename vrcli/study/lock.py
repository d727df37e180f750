"""A lock that does not outlive its process keeps a folder to one writer."""

import errno
import json
import os
import socket
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_LOCK = ".lock"
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)
# A lease outlasts many missed renewals, and the 60 s for which NFS may cache a file's time by default.
_RENEWAL_SECONDS = 10.0
LEASE_SECONDS = 120.0


class Locked(Exception):
    """Another process is writing to the folder. The message says how long that may last."""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Holds the system's lock, or a lease where the file system has none, as Lustre and NFS may not."""
    with (folder / _LOCK).open("ab") as file:
        if _flock(file.fileno()):
            yield
            return
    with _lease(folder):
        yield


def _flock(descriptor: int) -> bool:
    """Takes the lock, or returns False if there is no such thing here."""
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except ImportError:
        return False
    except BlockingIOError:
        raise Locked("Wait for it to end") from None
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        return False
    return True


@contextmanager
def _lease(folder: Path) -> Iterator[None]:
    """Each claimant writes a file of its own and then looks for others', so two can never both go on."""
    import psutil

    own = folder / f"{_LOCK}.{uuid.uuid4().hex}"
    ended = threading.Event()

    def renew() -> None:
        while not ended.wait(_RENEWAL_SECONDS):
            with suppress(OSError):
                os.utime(own)

    try:
        holder = {"host": socket.gethostname(), "pid": os.getpid(), "started": psutil.Process().create_time()}
        own.write_text(json.dumps(holder))
        # The file server's clock, which also dates the others' files.
        now = own.stat().st_mtime
        for other in set(folder.glob(f"{_LOCK}.*")) - {own}:
            if _is_held(other, now):
                raise Locked(
                    f"Wait for it to end (or {LEASE_SECONDS:.0f} s, if it was killed on another machine)"
                )
            other.unlink(missing_ok=True)
        threading.Thread(target=renew, daemon=True).start()
        yield
    finally:
        ended.set()
        own.unlink(missing_ok=True)


def _is_held(lease: Path, now: float) -> bool:
    """A process on this machine can be looked for. Any other holds its lease as long as it renews it."""
    import psutil

    try:
        # A file that is still being written has no holder yet.
        with suppress(ValueError, KeyError, TypeError, psutil.AccessDenied):
            holder = json.loads(lease.read_text())
            if holder["host"] == socket.gethostname():
                process = psutil.Process(holder["pid"])
                is_the_same = abs(process.create_time() - holder["started"]) < LEASE_SECONDS
                return bool(is_the_same and process.status() != psutil.STATUS_ZOMBIE)
        return now - lease.stat().st_mtime < LEASE_SECONDS
    except (FileNotFoundError, psutil.NoSuchProcess):
        return False
