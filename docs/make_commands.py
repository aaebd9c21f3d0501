"""Write docs/commands.md from the program's own --help: python docs/make_commands.py"""

import os
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from rfpca_cli.cli.options.help_sections import UNUSED

PAGE = Path(__file__).with_name("commands.md")
COMMANDS = ("detect", "fit", "score", "evaluate", "accept", "project", "info", "history")
OWN = "Options"  # the section of --help that has a command's main options
INTRODUCTION = """# Command reference

Generated from `--help` by `docs/make_commands.py`. `python -m rfpca_cli` is the same program as `rfpca`.
Each [INPUT](inputs.md) is a file or a folder.

| exit status | meaning |
|---|---|
| 0 | Done. |
| 1 | Something was flagged, and `--exit-code` was given. |
| 2 | An error. The message names the file, the cause and the way out. |
| 3, 4 | The verdict is `faults`, or `changed`, and `--exit-verdict` was given. |
| 130, 143 | Stopped by Ctrl-C or SIGTERM. Earlier output files are whole. |
| 141 | The pipe was closed, as by `head`. Nothing is printed. |

Data goes to standard output, and all else to standard error. An option that contradicts the model or another option is
an error.
"""


class Option(NamedTuple):
    section: str
    names: str
    meaning: str


def help_of(*command: str) -> str:
    arguments = [sys.executable, "-m", "rfpca_cli", *command, "--help"]
    return subprocess.check_output(arguments, text=True, env={**os.environ, "COLUMNS": "120"})


def parsed(text: str) -> tuple[str, list[Option]]:
    """A command's usage, description and example; and its options."""
    head, *parts = re.split(r"^(\w[\w ]*):\n", text, flags=re.MULTILINE)
    options = []
    for section, body in zip(parts[::2], parts[1::2], strict=True):
        for entry in re.split(r"\n(?=  -)", body.split("\n\n")[0]):
            names, meaning = re.split(r"\s{2,}", entry.strip(), maxsplit=1)
            options.append(Option(section, names, " ".join(meaning.split())))
    return head.strip(), [option for option in options if "--help" not in option.names and option.section != UNUSED]


def entries(options: list[Option], notes: dict[Option, str]) -> str:
    return "".join(f"- `{option.names}`: {option.meaning}{notes.get(option, '')}\n" for option in options)


def exception(commands: list[str], usual: list[str]) -> str:
    """How an option's commands differ from those of its section."""
    more, fewer = [each for each in commands if each not in usual], [each for each in usual if each not in commands]
    if more and fewer:
        return f" Only for {listed(commands)}."
    return f" Also for {listed(more)}." * bool(more) + f" Not for {listed(fewer)}." * bool(fewer)


def listed(commands: list[str]) -> str:
    return ", ".join(f"`{command}`" for command in commands)


def page() -> str:
    """An option that several commands share is printed once, below them."""
    helps = {command: parsed(help_of(command)) for command in COMMANDS}
    users: dict[Option, list[str]] = {}
    for command, (_, options) in helps.items():
        for option in options:
            users.setdefault(option, []).append(command)
    shared = [option for option in users if len(users[option]) > 1]

    parts = [INTRODUCTION]
    for head, options in helps.values():
        usage, rest = head.removeprefix("Usage: ").replace(" [OPTIONS]", "").split("\n", 1)
        description, example = rest.split("Example:\n")
        parts.append(f"## {usage}\n\n{' '.join(description.split())}\n\n{example}\n")
        if own := [option for option in options if option not in shared]:
            parts.append(entries(own, {}))
    for section in dict.fromkeys(option.section for option in shared):
        options = [option for option in shared if option.section == section]
        usual = list(Counter(tuple(users[option]) for option in options).most_common(1)[0][0])
        notes = {option: exception(users[option], usual) for option in options}
        title = "Main options" if section == OWN else section
        parts += [f"## {title}\n\nFor {listed(usual)}.\n", entries(options, notes)]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page())
