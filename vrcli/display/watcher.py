"""How work tells of its progress, with no knowledge of who shows it."""


class Watcher:
    """This base class ignores every report. A display overrides the methods for those that it shows."""

    def progress(self, note: str, remaining: float | None, is_rough: bool = False) -> None:
        """Receives the state of the work, and the seconds that it should still take if they are known.

        A forecast that `is_rough` may be out by orders of magnitude.
        """

    def warn(self, message: str) -> None:
        """Receives a warning that the user should see before the work ends."""
