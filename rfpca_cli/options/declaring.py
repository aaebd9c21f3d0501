"""Declaring an option, once, as a field of a dataclass. The command line and the Python API both read it from there."""

from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, field, fields, replace
from enum import Enum
from typing import Any, TypeVar

from rfpca_cli.errors import RfpcaError

Group = TypeVar("Group")  # a dataclass of options
Given = Mapping[str, Any]  # the options that a user gave, by name, with values of their declared types

REQUIRED = MISSING  # as a default


class Section(Enum):
    """The headings of --help, in their order."""

    MAIN = "Main options"
    RESULTS = "More results"
    FLAGGING = "What is flagged"
    UNATTENDED = "Unattended runs"
    READING = "Reading the inputs"
    RECORDINGS = "Recordings"
    FITTING = "The fit"
    RESOURCES = "Resources"
    ARGUMENT = ""  # given by position, and explained in the command's own text


@dataclass(frozen=True)
class Option:
    section: Section
    value: str | None  # what stands for the value in --help; None for a flag
    help: str
    short: str | None = None  # such as "-m"
    parse: Callable[[str], Any] = str  # from text to the field's type; it raises ValueError
    allows: Callable[[Any], bool] = lambda value: True
    expected: str = "text"  # completes "Give ...", when a value is refused
    repeated: bool = False  # the field is a tuple, with an entry for each time that the option is given
    scores_only: bool = False  # it has no effect on a projection
    parameter: str | None = None  # the estimator's name for it, where scikit-learn has its own
    # These three come from the field.
    name: str = ""
    type: Any = None
    default: Any = None

    @property
    def flag(self) -> str:
        return flag_of(f"no_{self.name}" if self.default is True else self.name)

    def from_text(self, text: str) -> Any:
        try:
            value = self.parse(text)
        except ValueError:
            raise self.refusal(text) from None
        if not self.allows(value):
            raise self.refusal(text)
        return value

    def refusal(self, value: object) -> RfpcaError:
        shown = "empty" if value == "" else value
        return RfpcaError(f"{self.flag} cannot be {shown}", f"Give {self.expected}.")


def option(section: Section, value: str | None, help: str, *, default: Any = None, **details: Any) -> Any:
    """Declare a field as an option. `details` are further fields of `Option`."""
    return field(default=default, metadata={"option": Option(section, value, help, **details)})


def taking(parse: Callable[[str], Any], allows: Callable[[Any], bool], expected: str) -> dict[str, Any]:
    """Which values an option takes, as keywords of `option`."""
    return {"parse": parse, "allows": allows, "expected": expected}


def flag(section: Section, help: str, *, default: bool = False, **details: Any) -> Any:
    """Declare an option that takes no value. One that is on by default is typed as --no-NAME."""
    return option(section, None, help, default=default, expected="True or False", **details)


def choice(section: Section, words: tuple[str, ...], help: str, **details: Any) -> Any:
    """Declare an option that takes one of some words. The first is the default, unless another is given."""
    expected = f"{', '.join(words[:-1])} or {words[-1]}"
    details.setdefault("default", words[0])
    return option(section, "|".join(words), help, allows=words.__contains__, expected=expected, **details)


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def options_of(group: Any, *names: str) -> list[Option]:
    """The options that a dataclass declares; or only those with these names."""
    return [
        replace(each.metadata["option"], name=each.name, type=each.type, default=each.default)
        for each in fields(group)
        if "option" in each.metadata and (not names or each.name in names)
    ]


def given_for(group: Any, given: Given) -> dict[str, Any]:
    """The part of `given` that belongs to a dataclass."""
    return {each.name: given[each.name] for each in fields(group) if each.name in given}


def settings_from(group: type[Group], given: Given) -> Group:
    return group(**given_for(group, given))


@dataclass(frozen=True)
class Checked:
    """The base of a group of options that refuses a value which its option does not allow."""

    def __post_init__(self) -> None:
        for each in fields(self):
            declared = each.metadata.get("option")
            value = getattr(self, each.name)
            if declared is not None and value is not None and not declared.allows(value):
                raise replace(declared, name=each.name).refusal(value)
