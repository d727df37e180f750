"""A file as editors and word processors save it → plain text."""

import codecs
import re
from pathlib import Path

from vrcli import limits
from vrcli.errors import ConfigError
from vrcli.symbolic import spelling

# UTF-32's little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans(
    dict.fromkeys("\u00a0\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a\u202f\u205f\u3000", " ")
    | dict.fromkeys("\u00ad\u200b\u200e\u200f\u2060\ufeff", "")
    | dict.fromkeys("\r\x85\u2028\u2029", "\n")
)
_DECLARATION = re.compile(rb"#[^\r\n]{0,40}coding[:=] *([-\w]{1,40})")
_STRAY = re.compile("[\udc80-\udcff]")
_MARKDOWN_FENCE = re.compile(r"^```\w*$", re.MULTILINE)
_TYPOGRAPHIC_BULLET = re.compile(r"^( *)[−–—](?= )", re.MULTILINE)
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except FileNotFoundError:
        nearest = spelling.correction(path.name, [other.name for other in path.parent.glob("*.y*ml")])
        raise ConfigError(
            "there is no such file", nearest or "`vrmc init` writes one to start from."
        ) from None
    except (OSError, ValueError) as error:
        if isinstance(error, IsADirectoryError | PermissionError) and path.is_dir():
            raise ConfigError("this is a folder", "Give a config file in it.") from None
        raise ConfigError(f"the file cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(data) > limits.FILE_BYTES:
        raise ConfigError(f"the file size is over the limit of {limits.FILE_BYTES >> 20} MiB")
    return data


def decode(data: bytes) -> tuple[str, list[str]]:
    """The text, and a warning if its encoding had to be guessed."""
    encoding = _wide_encoding(data)
    data = data.removeprefix(codecs.BOM_UTF8)
    if not encoding:
        try:
            return data.decode(), []
        except UnicodeDecodeError as error:
            if not (declared := _DECLARATION.match(data)):
                return _guessed(data, line=data.count(b"\n", 0, error.start) + 1)
            encoding = declared[1].decode()
    try:
        return data.decode(encoding), []
    except (ValueError, LookupError):
        raise ConfigError(f"the file cannot be read as {encoding}", "Save it as UTF-8.") from None


def _guessed(data: bytes, line: int) -> tuple[str, list[str]]:
    """Windows-1252, or UTF-8 with some bytes of that pasted in if most of its accents are UTF-8."""
    text = data.decode(errors="surrogateescape")
    strays = len(_STRAY.findall(text))
    if sum(not letter.isascii() for letter in text) > 2 * strays:
        text = _STRAY.sub(lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "replace"), text)
    else:
        text = data.decode("cp1252", "replace")
    fix = "if a letter looks wrong, save the file as UTF-8 or start it with a line such as `# coding: cp1251`"
    return text, [f"line {line} is not UTF-8, so it was read as Windows-1252; {fix}"]


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, the zero half of each ASCII character tells the byte order.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4 and min(even, odd) < len(data) / 16:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def tidy(text: str, kind: str = "A config is a plain YAML file.") -> str:
    """Returns the text with plain spaces, line breaks and bullets, and no fences or trailing blanks."""
    text = re.sub("\r\r?\n", "\n", text).translate(_PLAIN).rstrip("\x1a\x00")
    text = "\n".join(line.rstrip(" \t\f") for line in text.split("\n"))
    if found := _CONTROL.search(text):
        cause = f"the control character U+{ord(found.group()):04X} is not text"
        line = text.count("\n", 0, found.start()) + 1
        raise ConfigError(cause, kind, line=line)
    return _TYPOGRAPHIC_BULLET.sub(r"\1-", _MARKDOWN_FENCE.sub("", text))
