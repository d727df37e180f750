"""What a command prints with, and the statuses that it exits with."""

from vrcli.display.output import complain, console, inert, is_terminal, note, say, warn

__all__ = [
    "BAD_INPUT",
    "FAILED",
    "INTERRUPTED",
    "complain",
    "console",
    "inert",
    "is_terminal",
    "note",
    "say",
    "warn",
]

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
