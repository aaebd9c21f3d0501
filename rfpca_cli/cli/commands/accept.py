"""rfpca accept"""

from typing import Annotated

from rfpca_cli.cli.options.shared import Fitting, Inputs, Running, UsesNetwork, option


def accept(
    model: Annotated[str, option("--model", "-m", value="MODEL", help="The model that flagged the items.")],
    output: Annotated[
        str, option("--output", "-o", value="MODEL", help="The model to write. It may be the same file.")
    ],
    inputs: Inputs,
    running: Running,
    pretrained: UsesNetwork = False,
) -> None:
    """Write a model that also takes these items as normal.

    The items that the model was fitted on are not needed, and still pass. To teach it a new condition, such as a
    refocused camera, give about 20 good items. The marks.json that a report saves stands for its fine items.

    \b
    Example:
      rfpca accept sample_data/parts/part020.png --model parts.rfpca --output wider.rfpca
    """
    from rfpca_cli.cli.messages import Messages
    from rfpca_cli.cli.start import Start
    from rfpca_cli.detection.building.accept import accept_items, check_adaptable
    from rfpca_cli.detection.descriptions import passed_over
    from rfpca_cli.outputs.files import save_model, updating
    from rfpca_cli.wording import counted

    with (
        Messages(running.quiet) as messages,
        updating(output, lambda: messages.note(f"waiting for another run that writes {output}")),
    ):
        start = Start(inputs, Fitting(pretrained=pretrained), running, model, [output], messages)
        assert start.opener.model is not None
        check_adaptable(start.opener.model, model)
        with start.opened(inputs, replaces_model=True, mark="fine") as (run, earlier):
            wider = accept_items(run, earlier)
            save_model(wider, output)
            messages.note(
                f"accepted {wider.accepted[-1].items:,} of {counted(run.stack.count, 'item')}"
                f"{passed_over(len(run.catalog.other_files))}; wrote {output}"
            )
