"""rfpca evaluate"""

import json
from dataclasses import replace
from typing import Annotated

from rfpca_cli.cli.options.shared import Fitting, Reading, Running, UsesNetwork, argument, option
from rfpca_cli.errors import RfpcaError


def evaluate(
    *,
    normal: Annotated[
        list[str],
        option("--normal", value="INPUT", help="Items that are good, or a report's marks.json. It may be repeated."),
    ],
    faulty: Annotated[
        list[str] | None,
        option(
            "--faulty",
            value="INPUT",
            help="Items that are bad, if you have any. Repeat it to get a result for each fault.",
        ),
    ] = None,
    model: Annotated[str, option("--model", "-m", value="MODEL", help="A model that was fitted on other items.")],
    against: Annotated[
        str | None, option("--against", value="MODEL", help="Evaluate this model too, and compare the two.")
    ] = None,
    output: Annotated[
        str | None,
        option(
            "--output",
            "-o",
            value="MODEL",
            help="Write the model with the recommended threshold stored. It may be the same file.",
        ),
    ] = None,
    as_json: Annotated[bool, option("--json", help="Print one JSON object.")] = False,
    reading: Reading,
    running: Running,
    pretrained: UsesNetwork = False,
    stray: Annotated[list[str] | None, argument("")] = None,
) -> None:
    """Measure a model on items you have sorted, and recommend a threshold.

    \b
    Example:
      rfpca evaluate --normal good/ --faulty cracked/ --faulty stained/ --model line3.rfpca
    """
    if stray:
        raise RfpcaError(
            f"{stray[0]} is given neither as --normal nor as --faulty",
            "Each of those takes one file or folder. Repeat the option, or name the folder in place of a pattern.",
        )

    from rfpca_cli.cli.messages import Messages
    from rfpca_cli.cli.start import Start
    from rfpca_cli.cli.table import print_lines
    from rfpca_cli.detection.evaluation import Evaluation
    from rfpca_cli.jobs.evaluate import evaluate_model
    from rfpca_cli.jobs.opening import Opener
    from rfpca_cli.outputs.evaluation import as_lines, as_record, comparison_lines
    from rfpca_cli.outputs.files import save_model, updating
    from rfpca_cli.store.loading import load_model

    with (
        Messages(running.quiet) as messages,
        updating(output or "", lambda: messages.note(f"waiting for another run that writes {output}")),
    ):
        rival = None if against is None else load_model(against)
        start = Start(
            reading, Fitting(pretrained=pretrained), running, model, [output] if output else [], messages, rival=rival
        )

        def evaluated(opener: Opener) -> Evaluation:
            good, bad = (
                opener.catalog(normal, "fine"),
                [(path, opener.catalog([path], "faulty")) for path in faulty or []],
            )
            start.check_outputs([good, *(catalog for _, catalog in bad)])
            return evaluate_model(opener, good, bad)

        evaluation = evaluated(start.opener)
        if against is not None and rival is not None:
            evaluation = replace(evaluation, against=evaluated(start.opener.for_model(rival, against)))
        if output and start.opener.model is not None:
            save_model(replace(start.opener.model, threshold=evaluation.best_threshold), output)
            messages.note(f"wrote {output}, with the threshold {evaluation.best_threshold:.15g}")
    lines = [*as_lines(evaluation), *comparison_lines(evaluation, model, against or "")]
    print_lines([json.dumps(as_record(evaluation), indent=2)] if as_json else lines)
