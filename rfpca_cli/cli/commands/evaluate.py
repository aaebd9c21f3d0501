"""rfpca evaluate"""

import json
from typing import Annotated

from rfpca_cli.cli.options.shared import Fitting, Reading, Running, UsesNetwork, argument, option
from rfpca_cli.errors import RfpcaError


def evaluate(
    *,
    normal: Annotated[list[str], option("--normal", value="INPUT", help="Items that are good. It may be repeated.")],
    faulty: Annotated[
        list[str],
        option("--faulty", value="INPUT", help="Items that are bad. Repeat it to get a result for each fault."),
    ],
    model: Annotated[str, option("--model", "-m", value="MODEL", help="A model that was fitted on other items.")],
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
    from rfpca_cli.jobs.evaluate import evaluate_model
    from rfpca_cli.outputs.evaluation import as_lines, as_record

    with Messages(running.quiet) as messages:
        opener = Start(reading, Fitting(pretrained=pretrained), running, model, [], messages).opener
        assert opener.model is not None
        named = [(path, opener.catalog([path])) for path in faulty]
        evaluation = evaluate_model(opener, opener.model, opener.catalog(normal), named)
    print_lines([json.dumps(as_record(evaluation), indent=2)] if as_json else as_lines(evaluation))
