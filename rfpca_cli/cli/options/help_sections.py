"""A command's --help in sections, with the few options that a new user needs first; and its repeated options."""

from collections import defaultdict
from itertools import takewhile
from typing import Any

from typer.core import TyperCommand

SECTIONS = FIRST, RESULTS, FLAGGING, UNATTENDED, READING, RECORDINGS, FITTING, RUNNING, UNUSED = (
    "Options",
    "More results",
    "What is flagged",
    "Unattended runs",
    "Reading the inputs",
    "Recordings",
    "The fit",
    "Resources",
    "Accepted but without effect on a projection",
)
DETECTOR_OPTIONS = (
    "--clean",
    "--pretrained",
    "--network",
    "--kinds",
    "--align",
    "--light-tolerance",
    "--signal",
    "--tile",
)


class SectionedCommand(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        """Hides the nameless argument by which `evaluate` catches stray paths."""
        return [piece for piece in super().collect_usage_pieces(ctx) if piece != "[]..."]

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Warns of an option that is given several values, since only the last counts."""
        given, rest = defaultdict[str, list[str]](list), iter(list(args))
        options = [each for each in self.get_params(ctx) if each.param_type_name == "option"]
        by_name: dict[str, Any] = {name: each for each in options for name in each.opts}
        for argument in takewhile("--".__ne__, rest):
            name, _, value = argument.partition("=") if argument.startswith("--") else (argument[:2], "", argument[2:])
            if (option := by_name.get(name)) is not None and not option.is_flag:
                value = value if argument != name else next(rest, "")
                given[option.opts[0]] += [] if option.multiple else [value]
        for name, values in given.items():
            if unused := [value for value in values if value != values[-1]]:
                from rfpca_cli.cli.messages import say

                say(f"{name} is given more than once, so {values[-1]} is used, and not {', '.join(unused)}", "warning")
        return super().parse_args(ctx, args)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        by_section: dict[str, list[tuple[str, str]]] = {section: [] for section in SECTIONS}
        for parameter in self.get_params(ctx):
            if (record := parameter.get_help_record(ctx)) is None:
                continue
            if self.name == "project" and parameter.opts[0] in DETECTOR_OPTIONS:
                by_section[UNUSED].append((record[0], "It changes only scores."))
            else:
                by_section[getattr(parameter, "rich_help_panel", None) or FIRST].append(record)
        width = max(len(names) for records in by_section.values() for names, _ in records)
        for section, records in by_section.items():
            if records:
                with formatter.section(section):
                    formatter.write_dl([(names.ljust(width), text) for names, text in records])
