"""Telling the user what a fit found out about its own items."""

from rfpca_cli.arrays import Bools, Ints
from rfpca_cli.jobs.run import Run
from rfpca_cli.model.fitting.pipeline import sample_size
from rfpca_cli.screening.training.view_fitting import Findings
from rfpca_cli.wording import counted

EXAMPLES = 4
MOST_DRIFT = 0.25  # of the last items; at the stated rate, so many are never flagged by chance


def tell_findings(run: Run, findings: Findings, ids: Ints) -> None:
    """`ids` are those of the sample."""
    listener, size = run.listener, sample_size(run.stack.shape)
    sampled = f" of the {size:,} sampled" if size < run.stack.count else ""

    def named(some: Bools) -> str:
        return "; ".join(map(run.catalog.name_of, ids[some][:EXAMPLES].tolist()))

    if (count := findings.alike.sum()) > 1:
        listener.note(
            f"{count}{sampled} items are flagged as a small group: they resemble one another, such as "
            f"{named(findings.alike)}. If they are normal, give --clean, or add them to a model with: rfpca accept"
        )
    if count := findings.large_group.sum():
        listener.warn(
            f"{count}{sampled} items form a group that is unlike the rest, such as {named(findings.large_group)}. They "
            "pass as a second normal kind; if they are faulty, fit a model without them and score them against it"
        )
    if count := findings.strays.sum():
        listener.note(
            f"despite --clean, the model flags {counted(int(count), 'item')} far from all the others, such as "
            f"{named(findings.strays)}. If such items are normal, add more of them, or use: rfpca accept"
        )
    if findings.drift > MOST_DRIFT:
        listener.warn(
            f"a model of the earlier inputs flags {findings.drift:.0%} of the last fifth. If conditions are drifting, "
            "or more kinds are to come, new items will raise more false alarms than stated. Fit on inputs that span "
            "every condition, or add new ones later with: rfpca accept"
        )
