"""rfpca fit"""

from typing import Annotated

from rfpca_cli.cli.options.shared import Fitting, Inputs, Running, option


def fit(
    output: Annotated[str, option("--output", "-o", value="MODEL", help="The model file to write.")],
    inputs: Inputs,
    fitting: Fitting,
    running: Running,
) -> None:
    """Learn what is normal, and write the model file.

    The inputs may hold outliers. If you know that they do not, say so with --clean.

    \b
    Example:
      rfpca fit sample_data/parts --output parts.rfpca
    """
    from rfpca_cli.cli.messages import Messages
    from rfpca_cli.cli.start import Start
    from rfpca_cli.outputs.model_file import save_model
    from rfpca_cli.outputs.summary import passed_over
    from rfpca_cli.settings import shape_text
    from rfpca_cli.wording import counted

    with (
        Messages(running.quiet) as messages,
        Start(inputs, fitting, running, None, [output], messages).opened(inputs, kept=True) as (run, model),
    ):
        save_model(model, output)
        facts = model.summary()
        unusable = f", {facts['unusable']:,} unreadable or unusable" if facts["unusable"] else ""
        messages.note(
            f"fitted {facts['fitted']:,} of {counted(facts['items'], 'item')} of {shape_text(facts['input_shape'])} "
            f"({facts['set_aside']:,} set aside{unusable}) in {counted(facts['iterations'], 'iteration')}"
            f"{passed_over(len(run.catalog.other_files))}; wrote {output}"
        )
