"""The two ways things go wrong: input that cannot be run, and a run that gives no answer."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

Key = tuple[str | int, ...]


class ConfigError(Exception):
    """Bad input, found before any simulation. `key` leads to the value at fault, or `line` to its text."""

    def __init__(self, cause: str, fix: str = "", key: Key = (), line: int = 0) -> None:
        super().__init__(cause, fix)
        self.cause = cause
        self.fix = fix
        self.key = key
        self.line = line
        self.location = ""

    def __str__(self) -> str:
        key = ".".join(str(part + 1 if isinstance(part, int) else part) for part in self.key)
        if self.location == f"--{key}":
            key = ""
        message = ": ".join(part for part in (self.location, key, self.cause) if part)
        return f"{message}. {self.fix}" if self.fix else message


class UnfitPlan(ConfigError):
    """A plan rests on something that does not hold at these values of the parameters."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause, "Make a new plan.")
        self.args = (cause,)


class RunError(Exception):
    """A run that cannot give an honest answer."""


class NonFiniteError(RunError):
    """Some paths overflowed or left the domain of a function."""

    def __init__(self, count: int, paths: int) -> None:
        super().__init__(count, paths)
        self.count = count
        self.paths = paths

    def __str__(self) -> str:
        return (
            f"{self.count} of {self.paths} paths were non-finite (NaN or infinite). "
            "Check that the payoff is defined at every state, and that the solution itself stays finite. "
            "Use more steps if the scheme overflows; if a state under sqrt or log crosses zero "
            "only through the error of a step, list it in sde.nonnegative."
        )


class ExplosionError(NonFiniteError):
    """Some paths grew without bound, although they have not overflowed yet."""

    def __init__(self, paths: int) -> None:
        super().__init__(0, paths)
        self.args = (paths,)

    def __str__(self) -> str:
        return (
            f"some of {self.paths} paths exploded on every grid that was tried. If the equations "
            "themselves do not explode, use a scheme for stiff problems, such as linearly_implicit."
        )


class EventError(RunError):
    """Events went wrong in a way that only a run shows. `complaint` says how and where, as for bad input."""

    def __init__(self, cause: str, fix: str, key: Key) -> None:
        Exception.__init__(self, cause, fix, key)
        self.complaint = ConfigError(cause, fix, key)

    def __str__(self) -> str:
        return str(self.complaint)


class RateError(EventError):
    """The rate of an event became negative or exploded."""


class UnstableRateError(RateError, NonFiniteError):
    """The rate may have gone wrong only through the error of a step, so a finer grid is worth trying."""


@contextmanager
def at(*key: str | int) -> Iterator[None]:
    """Prefix the key of any ConfigError raised inside."""
    try:
        yield
    except ConfigError as error:
        error.key = (*key, *error.key)
        raise


def nearest(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The choice that the word looks like a misspelling of."""
    choices = [choice for choice in choices if len(choice) < 100]
    by_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word[:100].lower(), by_case, n=1, cutoff=cutoff)
    return by_case[close[0]] if close else None


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A fix that names the nearest choice, or lists some."""
    names = sorted(set(choices))
    if close := nearest(word, names):
        return f"Did you mean '{close}'?"
    return f"Known: {', '.join(names[:24])}{', …' if len(names) > 24 else ''}." if names else ""
