"""A bound on the work of unrolling expressions, shared by all those of one problem."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from vrcli import limits
from vrcli.errors import ConfigError


class Budget:
    def __init__(self) -> None:
        self.spent = 0
        self.draws = 0

    def spend(self, terms: int = 1) -> None:
        self.spent += terms
        self.foresee(0)

    def foresee(self, terms: int) -> None:
        if self.spent + terms > limits.UNROLLED_TERMS:
            cause = f"the expressions unroll to over the limit of {limits.UNROLLED_TERMS:,} terms"
            raise ConfigError(cause, "Name a sum that repeats under `define`, so that it is read once.")


_shared: ContextVar[Budget | None] = ContextVar("budget", default=None)


def current_budget() -> Budget:
    return _shared.get() or Budget()


@contextmanager
def one_budget() -> Iterator[None]:
    token = _shared.set(Budget())
    try:
        yield
    finally:
        _shared.reset(token)
