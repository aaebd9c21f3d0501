"""How a job tells its caller what is going on."""


class Listener:
    """This base class keeps the warnings, and ignores the rest."""

    def __init__(self) -> None:
        self.warnings: list[str] = []

    def note(self, message: str) -> None:
        """Tell of something that is worth knowing, and is no problem."""

    def warn(self, message: str) -> None:
        """Tell of a problem that the job worked around."""
        self.warnings.append(message)

    def begin(self, stage: str, total: int | None) -> None:
        """Start a stage of `total` steps, which ends the one before it."""

    def advance(self, steps: int = 1) -> None:
        """Move on within the current stage."""
