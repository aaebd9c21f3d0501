"""The commands as functions. Those that read items take files, or an array in memory."""

import copy
import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import asdict, replace
from typing import TypedDict, Unpack

from rfpca_cli.api.arguments import Path, ShapeLike, path, reading_of, rule_of, wrong_type
from rfpca_cli.api.estimator import RFPCA, adopt_model, fit_settings, fitted_model, opener_for, parameters_of
from rfpca_cli.api.inputs import Inputs, any_catalog, is_paths, paths_or_array, warnings_raised
from rfpca_cli.detection.building.accept import accept_items, check_adaptable
from rfpca_cli.detection.building.fit import fit_model
from rfpca_cli.detection.evaluation import Evaluation
from rfpca_cli.detection.results import Row
from rfpca_cli.errors import RfpcaError
from rfpca_cli.history.recorder import recording_in
from rfpca_cli.jobs.evaluate import evaluate_model
from rfpca_cli.jobs.opening import Opener
from rfpca_cli.jobs.refit import fit_settings_of, opener_like
from rfpca_cli.jobs.screen import Screening
from rfpca_cli.listener import Listener
from rfpca_cli.outputs.summary import Summary


class Options(TypedDict, total=False):
    """The keywords of `screen` that say how items are read."""

    dataset: str | None
    axis: int | None
    shape: ShapeLike | None
    channel: int | None
    columns: str | Iterable[str] | None
    time: str | None
    window: int | None
    step: int | None
    exclude: str | Iterable[str] | None
    rate: float | None
    item_per_row: bool
    header_line: int | None
    missing: float | str | Iterable[float | str] | None
    encoding: str | None
    strict: bool
    scheduler: str | None
    network: Path | None


class Rows(list[Row]):
    """The list that `screen` returns."""

    summary: Summary
    """The counts and the verdict."""


def screen(
    inputs: Inputs,
    model: RFPCA | Path | None = None,
    *,
    threshold: float | None = None,
    false_alarms: float | None = None,
    weight_below: float | None = None,
    false_discoveries: float | None = None,
    history: Path | None = None,
    dataset: str | None = None,
    axis: int | None = None,
    shape: ShapeLike | None = None,
    channel: int | None = None,
    columns: str | Iterable[str] | None = None,
    time: str | None = None,
    window: int | None = None,
    step: int | None = None,
    exclude: str | Iterable[str] | None = None,
    rate: float | None = None,
    item_per_row: bool = False,
    header_line: int | None = None,
    missing: float | str | Iterable[float | str] | None = None,
    encoding: str | None = None,
    strict: bool = False,
    scheduler: str | None = None,
    network: Path | None = None,
) -> Rows:
    """A list with a `Row` for every item, in input order, as `rfpca score` gives them. Its `summary` has the verdict.

    Parameters
    ----------
    inputs : path, list of paths, or array of (items, rows, cols)
        Files and folders, or items in memory.
    model : RFPCA or path, optional
        A fitted estimator or a model file. Without one, a model is fitted on the inputs themselves. Pass an unfitted
        RFPCA to choose that fit's settings; it is left fitted.
    threshold : float, optional
        Flag items that score above this. By default the estimator's, or the model file's.
    false_alarms : float, optional
        The same, as a rate: 0.01 is a score of 2.
    weight_below : float, optional
        Flag items whose weight is under this instead.
    false_discoveries : float, optional
        Choose the threshold from the batch instead, so that about this share of the flags are false.
    history : path, optional
        Record the run in this SQLite file, and pass over the items that it already has. It needs files and a model.
    dataset : str, optional
        Which array to read, if a file holds several.
    axis : int, optional
        The axis that counts items. By default the first, or in a MATLAB file the last.
    shape : (int, int), optional
        Fold each flattened item into this shape.
    channel : int, optional
        Read only this channel of a stack, counted from 0.
    columns : list of str, optional
        A table's sensors. By default all numbers but the time and an index.
    time : str, optional
        A table's time column. By default it is found by its name or its dates.
    window : int, optional
        Cut each long log or signal into items of this many rows. `inputs` may then be a vector or samples × sensors.
    step : int, optional
        Start a window every so many rows. By default, where the last one ends.
    exclude : list of str, optional
        Columns to leave out, such as labels.
    rate : float, optional
        The sampling rate in Hz, where the file gives none. By default the estimator's.
    item_per_row : bool
        Each row of a table is one item, such as a spectrum.
    header_line : int, optional
        The line with a table's names, counted from 1, or 0 if it has none. By default it is found.
    missing : number, str, or list of those, optional
        What a recording has in place of a reading, such as -9999.
    encoding : str, optional
        A table's encoding. By default UTF-8, UTF-16 or Windows-1252.
    strict : bool
        Raise RfpcaError at an unreadable file, where it would otherwise get a row.
    scheduler : str, optional
        Do the work on the workers of the Dask scheduler at this address.
    network : path, optional
        The pretrained network's weights, for a machine with no internet.

    Examples
    --------
    >>> [row.source for row in screen("tonight", "line3.rfpca") if row.outlier]
    """
    estimator = RFPCA() if model is None else _estimator(model)
    if all(each is None for each in (threshold, false_alarms, weight_below, false_discoveries)):
        threshold = estimator.threshold
    rule = rule_of(threshold, false_alarms, weight_below, false_discoveries)
    options = Options(dataset=dataset, axis=axis, shape=shape, channel=channel, columns=columns, time=time)
    options |= Options(window=window, step=step, strict=strict, scheduler=scheduler, network=network)
    options |= Options(exclude=exclude, rate=rate, item_per_row=item_per_row, header_line=header_line)
    options |= Options(missing=missing, encoding=encoding)
    # The warnings are raised before the run is recorded, since a filter may turn one into an error.
    with ExitStack() as recording, warnings_raised() as listener:
        opener, recorder = _opener(estimator, listener, options), None
        settings = None if opener.model else fit_settings(estimator)
        if history is None:
            catalog = any_catalog(opener, inputs, "inputs", "X")
        else:
            if opener.model is None or not is_paths(paths := paths_or_array(inputs, "inputs")):
                raise RfpcaError("a history needs files and a fitted model", "Give both, or leave history out.")
            recorder = recording.enter_context(recording_in(path(history, "history"), opener))
            recording.enter_context(recorder.batch())
            catalog = recorder.catalog(paths)
        with opener.run(catalog) as run:
            if settings is not None:
                adopt_model(estimator, fit_model(run, settings))
            screening = Screening(run, fitted_model(estimator), rule, places=True, recording=recorder is not None)
            parts = screening.parts() if recorder is None else recorder.watch(screening, screening.parts())
            rows = Rows(screening.rows(parts))
        rows.summary = screening.counts.summary(None if model is None or isinstance(model, RFPCA) else os.fspath(model))
        if recorder is not None:
            recorder.save(rows.summary)
    return rows


def refit(inputs: Inputs, like: RFPCA | Path, **options: Unpack[Options]) -> RFPCA:
    """A new estimator that is fitted on these items with an earlier model's options, as by `rfpca fit --like`.

    Parameters
    ----------
    inputs : path, list of paths, or array of (items, rows, cols)
        The new reference.
    like : RFPCA or path
        A fitted estimator or a model file. To change how it is fitted, call its `set_params` first.
    **options
        How the items are read, where that differs: the keywords of `screen` from `dataset` on.

    Examples
    --------
    >>> refit("last_week", "line3.rfpca").save("candidate.rfpca")
    """
    earlier = _estimator(like)
    known, estimator = fitted_model(earlier), RFPCA(**earlier.get_params())
    # The parameters that `load` has read off the model show what came of the options, and are not options themselves.
    loaded = parameters_of(known)
    unchanged = {name for name, value in earlier.get_params().items() if name in loaded and value == loaded[name]}
    chosen = asdict(fit_settings_of(known)) | {"size": None, "rate": None}
    estimator.set_params(**{name: chosen[name] for name in unchanged & chosen.keys()})
    with warnings_raised() as listener:
        opener = opener_like(_opener(estimator, listener, options), known)
        with opener.run(any_catalog(opener, inputs, "inputs", "X", "fine")) as run:
            model = fit_model(run, fit_settings(estimator), for_new_items=True)
    return adopt_model(estimator, replace(model, threshold=known.threshold))


def evaluate(
    normal: Inputs,
    faulty: Inputs | Mapping[str, Inputs] | None,
    model: RFPCA | Path,
    *,
    against: RFPCA | Path | None = None,
    **options: Unpack[Options],
) -> Evaluation:
    """Measure a model on items that you have sorted, and recommend a threshold, as `rfpca evaluate` does.

    Parameters
    ----------
    normal : path, list of paths, or array of (items, rows, cols)
        Items that are good, and were not in the fit.
    faulty : the same, or a dict of those, or None
        Items that are bad. Each path of a list, or each entry of a dict, also gets a result of its own.
    model : RFPCA or path
        A fitted estimator or a model file.
    against : RFPCA or path, optional
        A second model. Its results are in the attribute `against`.
    **options
        How the items are read: the keywords of `screen` from `dataset` on.

    Examples
    --------
    >>> result = evaluate("good", ["cracked", "stained"], "line3.rfpca")
    >>> result.auroc, result.best_threshold
    """
    estimator = _estimator(model)
    models = [fitted_model(each) for each in (estimator, *([] if against is None else [_estimator(against)]))]
    if faulty is None:
        named = []
    elif isinstance(faulty, Mapping):
        named = [(str(name), each) for name, each in faulty.items()]
        if not named:
            raise RfpcaError("faulty is empty, so no input was given", "Name a folder or a file, or give an array.")
    else:
        listed = paths_or_array(faulty, "faulty")
        named = [(each, each) for each in listed] if is_paths(listed) else [("faulty", listed)]
    normal, results = paths_or_array(normal, "normal"), []
    named = [(name, paths_or_array(each, "faulty")) for name, each in named]
    with warnings_raised() as listener:
        for known in models:
            opener = _opener(estimator, listener, options).for_model(known, "the model")
            catalogs = [(name, any_catalog(opener, each, "faulty", name, "faulty")) for name, each in named]
            results.append(evaluate_model(opener, any_catalog(opener, normal, "normal", "normal", "fine"), catalogs))
    return results[0] if against is None else replace(results[0], against=results[1])


def accept(inputs: Inputs, model: RFPCA | Path, **options: Unpack[Options]) -> RFPCA:
    """A new estimator that also takes these items as normal, as `rfpca accept` makes it.

    The items that the model was fitted on are not needed, and still pass. `model` itself is left as it was.

    Parameters
    ----------
    inputs : path, list of paths, or array of (items, rows, cols)
        Items that were flagged and are fine. About 20 teach it a new condition.
    model : RFPCA or path
        A fitted estimator or a model file.
    **options
        How the items are read: the keywords of `screen` from `dataset` on.

    Examples
    --------
    >>> accept("after_refocusing", "line3.rfpca").save("line3.rfpca")
    """
    estimator = _estimator(model)
    known = fitted_model(estimator)
    check_adaptable(known, "the model" if model is estimator else str(model))
    with warnings_raised() as listener:
        opener = _opener(estimator, listener, options)
        with opener.run(any_catalog(opener, inputs, "inputs", "X", "fine")) as run:
            wider = adopt_model(copy.copy(estimator), accept_items(run, known))
    return wider.set_params(network=options.get("network") or wider.network)


def _estimator(model: object) -> RFPCA:
    if isinstance(model, RFPCA):
        return model
    if not isinstance(model, str | os.PathLike):
        raise wrong_type("model", model, "an RFPCA, or the path of a model file")
    return RFPCA.load(model)


def _opener(estimator: RFPCA, listener: Listener, options: Options) -> Opener:
    if unknown := options.keys() - Options.__annotations__.keys():
        raise RfpcaError(
            f"there is no option {min(unknown)}", f"The options are: {', '.join(Options.__annotations__)}."
        )
    reading = reading_of(**{name: value for name, value in options.items() if name not in ("network", "scheduler")})
    known = fitted_model(estimator) if estimator.__sklearn_is_fitted__() else None
    return opener_for(estimator, known, reading, listener, options.get("network"), options.get("scheduler"))
