"""How work tells of its progress, with no knowledge of who shows it."""


class Watcher:
    """Ignores everything. A display overrides what it shows."""

    def progress(self, note: str, remaining: float | None) -> None:
        """Where the work stands, and the seconds that it should still take if they can be told."""

    def warn(self, message: str) -> None:
        """Something that the user should know before the end."""
