"""Results go to stdout and all else to stderr. No text is ever read as markup or as a terminal's escapes."""

import functools
import os
import re
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console

_UNPRINTABLE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_PIPED_WIDTH = 160


def inert(text: str) -> str:
    """Returns the text with control characters and changes of direction escaped. Line breaks are kept."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def is_terminal(stderr: bool = False) -> bool:
    stream = sys.stderr if stderr else sys.stdout
    return stream is not None and stream.isatty()


def console(stderr: bool = False) -> "Console":
    return _console(stderr, is_terminal(stderr))


@functools.cache
def _console(stderr: bool, terminal: bool) -> "Console":
    from rich.console import Console

    return Console(
        stderr=stderr,
        markup=False,
        emoji=False,
        highlight=False,
        force_jupyter=False,
        color_system=None if os.environ.get("NO_COLOR") else "auto",
        width=None if terminal or "COLUMNS" in os.environ else _PIPED_WIDTH,
    )


def say(*parts: tuple[str, str], stderr: bool = False) -> None:
    """Prints a line of (text, style) parts. Rich is slow to load, so it is used only on a terminal."""
    if is_terminal(stderr):
        from rich.text import Text

        console(stderr).print(Text.assemble(*((inert(text), style) for text, style in parts)), soft_wrap=True)
    else:
        # In one write, so that a line from the progress timer cannot land inside another.
        line = "".join(inert(text) for text, _ in parts) + "\n"
        print(line, end="", file=sys.stderr if stderr else sys.stdout, flush=True)


def note(message: str) -> None:
    say((message, ""), stderr=True)


def warn(message: str) -> None:
    say(("warning: ", "bold yellow"), (message, ""), stderr=True)


def complain(message: str) -> None:
    say(("error: ", "bold red"), (message, ""), stderr=True)
