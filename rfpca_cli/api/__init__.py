"""The commands as functions, which take files or an array in memory. Import these names from rfpca_cli.

The estimator is imported only by a call that takes or returns one, since scikit-learn takes longer to import than
a small job takes to run.
"""

import copy
import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from rfpca_cli.api.arguments import (
    Inputs,
    Path,
    Warnings,
    any_catalog,
    given_by,
    is_paths,
    path_of,
    paths_or_array,
    with_keywords,
    wrong_type,
)
from rfpca_cli.detection.building.accept import accept_items, check_adaptable
from rfpca_cli.detection.evaluation import Evaluation
from rfpca_cli.detection.model import Model
from rfpca_cli.detection.model_options import fit_settings_of
from rfpca_cli.detection.results import Row
from rfpca_cli.detection.screening import RowSink
from rfpca_cli.errors import RfpcaError
from rfpca_cli.history.database import items_in, open_history, runs_in
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.inputs.marked import marks_among
from rfpca_cli.jobs.modelling import evaluate_model, fit_to_keep
from rfpca_cli.jobs.opening import Opener
from rfpca_cli.jobs.screen import ScreenJob
from rfpca_cli.listener import Listener
from rfpca_cli.options import FitSettings, Flagging, ReadSettings, Resources, ScreenFiles
from rfpca_cli.options.declaring import Given, options_of, settings_from
from rfpca_cli.outputs.summary import Summary
from rfpca_cli.parallel.run import Run
from rfpca_cli.store.loading import load_model

if TYPE_CHECKING:
    from rfpca_cli.api.estimator import RFPCA

__all__ = ["Evaluation", "Row", "Summary"]  # public too, besides what is defined here

READING = {each.name: each for each in (*options_of(ReadSettings), *options_of(Resources, "scheduler", "network"))}
SCREENING = {each.name: each for each in (*options_of(Flagging), *options_of(ScreenFiles, "history"))} | READING


class Rows(list[Row]):
    """The list that `screen` returns."""

    summary: Summary
    """The counts and the verdict."""


@with_keywords(SCREENING)
def screen(inputs: Inputs, model: "RFPCA | Path | None" = None, **options: Any) -> Rows:
    """A list with a `Row` for every item, in input order, as `rfpca score` gives them. Its `summary` has the verdict.

    Parameters
    ----------
    inputs : path, list of paths, or array of (items, rows, cols)
        Files and folders, or items in memory. With `window`, an array may be a vector or samples × sensors.
    model : RFPCA or path, optional
        A fitted estimator or a model file. Without one, a model is fitted on the inputs themselves. Pass an unfitted
        RFPCA to choose that fit's settings; it is left fitted. Its `threshold`, `rate` and `network` are the defaults.
    {options}

    Examples
    --------
    >>> [row.source for row in screen("tonight", "line3.rfpca") if row.outlier]
    """
    given = given_by(options, SCREENING)
    model_path = os.fspath(model) if isinstance(model, str | os.PathLike) else None
    estimator = None if model is None or model_path is not None else _estimator(model)
    known: Model | None = None
    defaults: Given = {}
    if estimator is not None and not estimator.__sklearn_is_fitted__():
        defaults = estimator._given()
    elif model is not None:
        known, defaults = _fitted(model)
    flagging = settings_from(Flagging, given)
    if estimator is not None and flagging == Flagging():
        flagging = estimator._flagging()
    files = settings_from(ScreenFiles, given)
    inputs = paths_or_array(inputs, "inputs")
    if files.history is not None and (known is None or not is_paths(inputs)):
        raise RfpcaError("a history needs files and a fitted model", "Give both, or leave history out.")
    listener = Warnings()
    opener = Opener.of({**defaults, **given}, listener, known)

    def rows_for(used: Model) -> RowSink:
        if estimator is not None and known is None:
            estimator._adopt(used)
        return _RowsAndWarnings(listener)

    job = ScreenJob(opener, flagging, files, rows_for, model_path=model_path)
    with listener, job.history_open():
        job.screen(any_catalog(opener, inputs, "inputs", "X") if files.history is None else inputs)
    if estimator is not None and job.counts.model.by_order:  # the order judges these frames alone, and no later ones
        silent = replace(opener, listener=Listener())
        estimator._adopt(fit_to_keep(silent, any_catalog(silent, inputs, "inputs", "X"), None, threshold=None))
    rows = Rows(job.rows.rows)
    rows.summary = job.summary()
    return rows


@with_keywords(READING)
def refit(inputs: Inputs, like: "RFPCA | Path", *, faulty: Inputs | None = None, **options: Any) -> "RFPCA":
    """A new estimator that is fitted on these items with an earlier model's options, as by `rfpca fit --like`.

    Parameters
    ----------
    inputs : path, list of paths, or array of (items, rows, cols)
        The new reference.
    like : RFPCA or path
        A fitted estimator or a model file. To change how it is fitted, call its `set_params` first.
    faulty : path, list of paths, or array, optional
        Examples of faults. Those of the earlier model are not taken over.
    {options}

    Examples
    --------
    >>> refit("last_week", "line3.rfpca").save("candidate.rfpca")
    """
    from rfpca_cli.api.estimator import RFPCA, fitted_model, parameters_of

    given = given_by(options, READING)
    earlier = _estimator(like)
    known = fitted_model(earlier)
    # The parameters that `load` has read off the model show what came of the options, and are not options themselves.
    parameters = earlier.get_params()
    chosen = asdict(fit_settings_of(known)) | {"size": None, "rate": None, "threshold": known.chosen_threshold}
    for name, loaded in parameters_of(known).items():
        if name in chosen and parameters[name] == loaded:
            parameters[name] = chosen[name]
    estimator = RFPCA(**parameters)
    with Warnings() as listener:
        fitting = estimator._given()
        # A parameter of None is a choice too, and must not be filled in from the earlier model.
        given = {**asdict(FitSettings()), **fitting, **given}
        opener = Opener.of(given, listener, like=known)
        catalog = any_catalog(opener, inputs, "inputs", "X", "fine")
        examples = [] if faulty is None else paths_or_array(faulty, "faulty")
        if marks := marks_among(catalog.inputs, "faulty"):
            if len(examples) and not is_paths(examples):
                raise RfpcaError(f"faulty is an array, and {marks[0]} has examples too", "Save the array to a file.")
            examples = [*examples, *marks]
        find = partial(any_catalog, inputs=examples, name="faulty", array_name="faulty", mark="faulty")
        model = fit_to_keep(
            opener, catalog, find if len(examples) else None, threshold=known.chosen_threshold, like=known
        )
        return estimator._adopt(model)


@with_keywords(READING)
def evaluate(
    normal: Inputs,
    faulty: Inputs | Mapping[str, Inputs] | None,
    model: "RFPCA | Path",
    *,
    against: "RFPCA | Path | None" = None,
    **options: Any,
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
    {options}

    Examples
    --------
    >>> result = evaluate("good", ["cracked", "stained"], "line3.rfpca")
    >>> result.auroc, result.best_threshold
    """
    given = given_by(options, READING)
    known, defaults = _fitted(model)
    second = None if against is None else _fitted(against)[0]
    named = _named_inputs(faulty)
    normal = paths_or_array(normal, "normal")

    def catalogs_for(opener: Opener) -> tuple[Catalog, list[tuple[str, Catalog]]]:
        catalogs = [(name, any_catalog(opener, each, "faulty", name, "faulty")) for name, each in named]
        return any_catalog(opener, normal, "normal", "normal", "fine"), catalogs

    with Warnings() as listener:
        opener = Opener.of({**defaults, **given}, listener, known, against=second)
        return evaluate_model(opener, catalogs_for, second, "the model")


@with_keywords(READING)
def accept(inputs: Inputs, model: "RFPCA | Path", **options: Any) -> "RFPCA":
    """A new estimator that also takes these items as normal, as `rfpca accept` makes it.

    The items that the model was fitted on are not needed, and still pass. `model` itself is left as it was.

    Parameters
    ----------
    inputs : path, list of paths, or array of (items, rows, cols)
        Items that were flagged and are fine. About 20 teach it a new condition.
    model : RFPCA or path
        A fitted estimator or a model file.
    {options}

    Examples
    --------
    >>> accept("after_refocusing", "line3.rfpca").save("line3.rfpca")
    """
    given = given_by(options, READING)
    estimator = _estimator(model)
    known, defaults = _fitted(estimator)
    check_adaptable(known, "the model" if model is estimator else str(model))
    with Warnings() as listener:
        opener = Opener.of({**defaults, **given}, listener, known)
        with opener.run(any_catalog(opener, inputs, "inputs", "X", "fine")) as run:
            wider = copy.copy(estimator)._adopt(accept_items(run, known))
    return wider.set_params(network=options.get("network") or wider.network)


def read_runs(history: Path) -> list[Summary]:
    """The runs that a history has recorded, oldest first, as `rfpca history` gives them.

    Parameters
    ----------
    history : path
        The file.
    """
    with open_history(path_of(history, "history"), Listener().note, writes=False) as database:
        return list(runs_in(database).values())


def read_items(history: Path) -> Iterator[Row]:
    """A `Row` for each item that a history has recorded, oldest first, with the `time` of its run.

    Parameters
    ----------
    history : path
        The file.
    """
    with open_history(path_of(history, "history"), Listener().note, writes=False) as database:
        yield from items_in(database)


class _RowsAndWarnings(RowSink):
    """Raises the warnings before a history records the run, since a filter may turn one into an error."""

    def __init__(self, listener: Warnings) -> None:
        super().__init__()
        self._listener = listener

    def finish(self, run: Run) -> None:
        self._listener.raise_pending()


def _fitted(model: "RFPCA | Path") -> tuple[Model, Given]:
    """The model of a file or of an estimator, and the options that come with it."""
    if isinstance(model, str | os.PathLike):
        return load_model(path_of(model, "model")), {}

    from rfpca_cli.api.estimator import fitted_model, options_for

    estimator = _estimator(model)
    known = fitted_model(estimator)
    return known, options_for(estimator, known)


def _estimator(model: object) -> "RFPCA":
    from rfpca_cli.api.estimator import RFPCA

    if isinstance(model, RFPCA):
        return model
    if not isinstance(model, str | os.PathLike):
        raise wrong_type("model", model, "an RFPCA, or the path of a model file")
    return RFPCA.load(model)


def _named_inputs(faulty: Inputs | Mapping[str, Inputs] | None) -> list[tuple[str, Any]]:
    """The faulty inputs that each get a result, as paths or an array, with their names."""
    if faulty is None:
        return []
    if isinstance(faulty, Mapping) and faulty:
        return [(str(name), paths_or_array(each, "faulty")) for name, each in faulty.items()]
    listed = paths_or_array(faulty, "faulty")
    return [(path, [path]) for path in listed] if is_paths(listed) else [("faulty", listed)]
