"""The errors that a user can cause. Each gives its cause and a way out."""


class RfpcaError(ValueError):
    """A problem that the caller can fix: a bad file, a bad argument, or items that cannot be fitted.

    Parameters
    ----------
    cause : str
        What is wrong, with the name of the file or argument. It is also an attribute.
    remedy : str
        What to do about it. It is also an attribute.
    """

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.cause}\n{self.remedy}" if self.remedy else self.cause


class RfpcaWarning(UserWarning):
    """Something that the Python API worked around, and that the caller should know."""


class FitError(RfpcaError):
    """The items, taken together, cannot be fitted."""


class UnreadableError(RfpcaError):
    """One file is cut, empty or corrupt. A run can go on without it."""

    def __init__(self, cause: str, remedy: str = "Replace the file, or leave it out.") -> None:
        super().__init__(cause, remedy)


def contradiction(option: str, model: str) -> RfpcaError:
    return RfpcaError(
        f"{option} contradicts {model}, which was fitted otherwise", "Leave the option out, or fit a new model with it."
    )


def install_hint(extra: str) -> str:
    return f'Install the "{extra}" extra. In the rfpca folder, run: pip install ".[{extra}]"'


def describe(error: BaseException) -> str:
    """A library's exception, as a clause for one of our messages."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return " ".join(str(error).split()) or type(error).__name__
