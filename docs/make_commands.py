"""Write docs/commands.md from the program's own --help: python docs/make_commands.py"""

import os
import subprocess
import sys
from pathlib import Path

PAGE = Path(__file__).with_name("commands.md")
INTRODUCTION = """# Command reference

Generated from `--help` by `docs/make_commands.py`. `python -m rfpca_cli` is the same program as `rfpca`.

| exit status | meaning |
|---|---|
| 0 | Done. |
| 1 | Something was flagged, and `--exit-code` was given. |
| 2 | An error. The message names the file, the cause and the way out. |
| 130, 143 | Stopped by Ctrl-C or SIGTERM. Earlier output files are whole. |
| 141 | The pipe was closed, as by `head`. Nothing is printed. |

Data goes to standard output, and all else to standard error. An option that contradicts the model or another option is
an error.
"""


def page() -> str:
    sections = [INTRODUCTION]
    for command in ("", "detect", "fit", "score", "evaluate", "accept", "project", "info"):
        arguments = [sys.executable, "-m", "rfpca_cli", *command.split(), "--help"]
        text = subprocess.check_output(arguments, text=True, env={**os.environ, "COLUMNS": "120"})
        sections.append(f"## rfpca {command}".rstrip() + f"\n\n```text\n{text}```\n")
    return "\n".join(sections)


if __name__ == "__main__":
    PAGE.write_text(page())
