"""An append-only file of records, which holds only whole lines whatever happens to the writer."""

import contextlib
import os
import time
from collections.abc import Iterable
from pathlib import Path

from vrcli.study.record import Record, is_torn, scan

_SYNC_SECONDS = 1.0


class Journal:
    """Open it only under the folder's lock. `records` are those that were there before."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.records: list[Record] = []
        self._synced = -_SYNC_SECONDS
        self._file = path.open("ab", buffering=0)
        rest = b""
        with path.open("rb") as lines:
            for records, rest in scan(lines):  # noqa: B007
                self.records += records
            size = lines.tell()
            if rest and is_torn(rest):
                size = self._file.truncate(size - len(rest))
            lines.seek(max(size - 1, 0))
            if size and lines.read(1) != b"\n":
                self._write(b"\n")

    def append(self, records: Iterable[Record]) -> None:
        for record in records:
            self._write(record.line())

    def _write(self, line: bytes) -> None:
        start = self._file.seek(0, os.SEEK_END)
        try:
            while line:
                line = line[self._file.write(line) :]
            if time.monotonic() - self._synced >= _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            if line:
                with contextlib.suppress(OSError):
                    self._file.truncate(start)
            raise OSError(error.errno, error.strerror, str(self.path)) from None

    def close(self) -> None:
        with self._file, contextlib.suppress(OSError):
            os.fsync(self._file.fileno())
