"""rfpca score and rfpca detect"""

import typer

from rfpca_cli.cli.options.results import VERDICT_STATUSES, Results
from rfpca_cli.cli.options.shared import Fitting, Inputs, Running


def score(results: Results, inputs: Inputs, fitting: Fitting, running: Running) -> None:
    """Print a row for every item, in input order.

    A normal item's score passes 2 once in 100 times, and 3 once in 1,000.

    \b
    Example:
      rfpca score sample_data/sensors.npy --output scores.csv
    """
    _screen(results, inputs, fitting, running, flagged_only=False)


def detect(results: Results, inputs: Inputs, fitting: Fitting, running: Running) -> None:
    """Print rows for the flagged items alone, worst first.

    By default about 1 normal item in 100 is flagged too; --false-alarms changes that.

    \b
    Example:
      rfpca detect sample_data/parts --report parts.html
    """
    _screen(results, inputs, fitting, running, flagged_only=True)


def _screen(results: Results, inputs: Inputs, fitting: Fitting, running: Running, *, flagged_only: bool) -> None:
    results.check()

    from rfpca_cli.cli.messages import Messages
    from rfpca_cli.cli.screen_runner import ScreenRunner

    with Messages(running.quiet) as messages:
        counts = ScreenRunner(results, messages, flagged_only=flagged_only).carry_out(inputs, fitting, running)
    if results.exit_code and counts.flagged:
        raise typer.Exit(1)
    if results.exit_verdict:
        raise typer.Exit(VERDICT_STATUSES.get(counts.verdict, 0))
