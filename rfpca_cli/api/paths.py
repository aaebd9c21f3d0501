"""Screening files from Python."""

import os
from collections.abc import Iterable

from rfpca_cli.api.arguments import Path, ShapeLike, preparing_of, resources_of, shape_of, warnings_raised
from rfpca_cli.api.estimator import RFPCA, adopt_model, fit_settings, fitted_model
from rfpca_cli.errors import RfpcaError
from rfpca_cli.jobs.fit import fit_model
from rfpca_cli.jobs.run import Run, catalog_of, hints_for
from rfpca_cli.jobs.screen import Screening
from rfpca_cli.outputs.rows import Row
from rfpca_cli.outputs.summary import counted
from rfpca_cli.settings import PrepareSettings, ReadSettings, Rule, parse_names


def screen(
    inputs: Path | Iterable[Path],
    model: RFPCA | Path | None = None,
    *,
    threshold: float | None = None,
    false_alarms: float | None = None,
    weight_below: float | None = None,
    dataset: str | None = None,
    axis: int | None = None,
    shape: ShapeLike | None = None,
    channel: int | None = None,
    columns: str | Iterable[str] | None = None,
    time: str | None = None,
    window: int | None = None,
    step: int | None = None,
    strict: bool = False,
    scheduler: str | None = None,
    network: Path | None = None,
) -> list[Row]:
    """A row for every item in some files and folders, in input order, as `rfpca score` gives them.

    `model` is a model file or a fitted RFPCA. Without one, a model is fitted on the inputs themselves: pass an unfitted
    RFPCA to choose its settings, and it is left fitted. The keywords mean what the command line's options do.
    """
    paths = [os.fspath(path) for path in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    if not paths:
        raise RfpcaError("no input was given", "Name a folder or a file.")
    estimator = model if isinstance(model, RFPCA) else RFPCA() if model is None else RFPCA.load(model)
    if threshold is None and false_alarms is None and weight_below is None:
        threshold = estimator.threshold
    rule = Rule.choose(threshold, false_alarms, weight_below)
    names = None if columns is None else parse_names(columns) if isinstance(columns, str) else tuple(columns)
    reading = ReadSettings(dataset, axis, shape_of(shape, "shape"), strict, channel, names, time, window, step)
    resources = resources_of(
        estimator.n_jobs, estimator.memory, estimator.network if network is None else network, scheduler
    )
    known = fitted_model(estimator) if estimator.__sklearn_is_fitted__() else None
    preparing = PrepareSettings() if known else preparing_of(estimator.size, estimator.gray, estimator.mask)
    pretrained = (known.settings if known else fit_settings(estimator)).pretrained
    resources.check_network_is_used(pretrained)

    with warnings_raised() as listener:
        catalog = catalog_of(paths, hints_for(reading, known), preparing.mask, listener)
        if catalog.other_files:
            others = counted(len(catalog.other_files), "file")
            listener.warn(f"passed over {others} of other kinds, such as {catalog.other_files[0]}")
        with Run(catalog, preparing, resources, listener, model=known, strict=strict, pretrained=pretrained) as run:
            if known is None:
                adopt_model(estimator, fit_model(run, fit_settings(estimator)))
            screening = Screening(run, fitted_model(estimator), rule, places=True)
            return list(screening.rows(screening.parts()))
