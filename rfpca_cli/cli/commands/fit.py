"""rfpca fit"""

from dataclasses import replace
from typing import Annotated

from rfpca_cli.cli.options.shared import Fitting, Inputs, Running, option


def fit(
    *,
    output: Annotated[str, option("--output", "-o", value="MODEL", help="The model file to write.")],
    like: Annotated[
        str | None, option("--like", value="MODEL", help="Take that model's options, but for those given here.")
    ] = None,
    threshold: Annotated[
        float | None, option("--threshold", value="S", help="Store S as the model's default threshold. Default: 2.")
    ] = None,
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
    from rfpca_cli.detection.descriptions import few_items_text, passed_over
    from rfpca_cli.jobs.refit import options_text
    from rfpca_cli.options import DEFAULT_THRESHOLD, Rule, shape_text
    from rfpca_cli.outputs.files import save_model
    from rfpca_cli.store.loading import load_model
    from rfpca_cli.wording import counted

    earlier = None if like is None else load_model(like)
    rule = Rule.choose(threshold, default=DEFAULT_THRESHOLD if earlier is None else earlier.threshold)
    with (
        Messages(running.quiet) as messages,
        Start(inputs, fitting, running, None, [output], messages, like=earlier).opened(
            inputs, kept=True, mark="fine"
        ) as (
            run,
            model,
        ),
    ):
        model = replace(model, threshold=rule.threshold)
        save_model(model, output)
        if earlier is not None:
            messages.note(f"options: {options_text(model) or 'the defaults'}")
        if few_items := few_items_text(model, rule):
            messages.warn(few_items)
        facts = model.summary()
        unusable = f", {facts['unusable']:,} unreadable or unusable" if facts["unusable"] else ""
        messages.note(
            f"fitted {facts['fitted']:,} of {counted(facts['items'], 'item')} of {shape_text(facts['input_shape'])} "
            f"({facts['set_aside']:,} set aside{unusable}) in {counted(facts['iterations'], 'iteration')}"
            f"{passed_over(len(run.catalog.other_files))}; wrote {output}"
        )
