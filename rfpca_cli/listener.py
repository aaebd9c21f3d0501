"""How a job tells its caller what is going on. This one only keeps the warnings."""


class Listener:
    def __init__(self) -> None:
        self.warnings: list[str] = []

    def note(self, message: str) -> None:
        """Something worth knowing that is no problem."""

    def warn(self, message: str) -> None:
        """A problem that the job worked around."""
        self.warnings.append(message)

    def begin(self, stage: str, total: int | None) -> None:
        """A stage of `total` steps starts, and the one before it is over."""

    def advance(self, steps: int = 1) -> None:
        """The current stage has moved on."""
