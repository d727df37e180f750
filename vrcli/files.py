"""This module replaces a file so that a reader, or a crash, finds the old one or the new and never a part."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class NotReplaced(OSError):
    """The folder can be written to, but this file cannot be replaced: another program may have it open."""


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a draft that then takes the file's place. An error names the file, and not the draft."""
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    is_written = False
    try:
        yield draft
        is_written = True
        draft.replace(path)
    except OSError as error:
        raise (NotReplaced if is_written else OSError)(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def replace_atomically(path: Path, data: bytes) -> None:
    with replacing(path) as draft:
        draft.write_bytes(data)
