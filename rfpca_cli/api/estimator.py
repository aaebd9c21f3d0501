"""The scikit-learn estimator. Its parameters are the declared options."""

import inspect
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
from loky import cpu_count
from numpy.typing import ArrayLike
from sklearn.base import OutlierMixin

from rfpca_cli.api.arguments import Path, Warnings, array_catalog, documenting, given_by, path_of, with_keywords
from rfpca_cli.api.decomposition import Decomposition, seed_of, takes_items
from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.detection.building.fit import fit_model
from rfpca_cli.detection.model import Model
from rfpca_cli.detection.monitoring.counts import Counts
from rfpca_cli.detection.monitoring.watching import RunWatch
from rfpca_cli.detection.results import Row
from rfpca_cli.detection.scoring import ScoredPart
from rfpca_cli.detection.screening import Needs, RowSink, ScoredBatch, Sink
from rfpca_cli.errors import RfpcaError
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.jobs.modelling import fit_to_keep
from rfpca_cli.jobs.opening import Opener
from rfpca_cli.jobs.screen import screen_run
from rfpca_cli.listener import Listener
from rfpca_cli.options import (
    FitSettings,
    Flagging,
    PrepareSettings,
    ProjectSettings,
    ReadSettings,
    Resources,
    Rule,
    shape_text,
)
from rfpca_cli.options.declaring import Given, options_of, settings_from
from rfpca_cli.outputs.files import save_model
from rfpca_cli.outputs.maps import as_delivered, delivered_size
from rfpca_cli.parallel.budget import default_memory
from rfpca_cli.parallel.run import Run
from rfpca_cli.prepare.masks import stored_mask
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.store.loading import load_model

AnySink = TypeVar("AnySink", bound=Sink)

PARAMETERS = {
    option.parameter or option.name: option
    for option in (
        *options_of(ProjectSettings),
        *options_of(Flagging, "threshold"),
        *options_of(FitSettings),
        *options_of(PrepareSettings),
        *options_of(ReadSettings, "rate"),
        *options_of(Resources, "jobs", "memory", "network"),
    )
}
RESOURCE_PARAMETERS = ("n_jobs", "memory", "network")  # the only ones that a run with a fitted model needs
FLAGS_NOTHING = Rule(weight_below=0)  # so that no item has to be explained


class RFPCA(OutlierMixin, Decomposition):  # type: ignore[misc]
    """Robust factored PCA, and the outlier detector built on it.

    Every X is an array of (items, rows, cols), or that with a channel axis. NaN means not observed.

    Parameters
    ----------
    {options}

    Attributes
    ----------
    mean_, rowcov_, colcov_, df_
        The matrix-t distribution of the items at the working size.
    log_likelihood_, n_iter_, converged_, n_set_aside_
        How the fit went, and how many gross outliers it left out.
    rank_, row_components_, col_components_, row_variances_, col_variances_
        The projection's size, each factor's leading eigenvectors, and all its eigenvalues.
    kinds_
        The number of items of each kind, by the kind's name.
    sensors_
        The sensors' names, if the model was fitted on recordings.
    n_features_in_
        The length of the second axis of a plain X: the rows of an item.

    Notes
    -----
    A parameter also takes the text of its command-line option, such as "512M". `random_state` may be a RandomState or
    a Generator. `n_jobs` may be −1 for all CPUs, or −2 for one fewer. `kinds="folders"` needs files, and so `screen`.

    Examples
    --------
    >>> model = RFPCA(clean=True).fit(good)
    >>> [(row.index, row.reason, row.place) for row in model.explain(batch) if row.outlier]
    """

    __doc__ = documenting(__doc__, PARAMETERS)

    _postponed: tuple[Given, ArrayLike] | None = None  # the options and items of the fit that will make the detector

    @with_keywords(PARAMETERS)
    def __init__(self, **parameters: Any) -> None:
        arguments = inspect.signature(RFPCA).bind(**parameters)
        arguments.apply_defaults()
        for name, value in arguments.arguments.items():
            setattr(self, name, value)

    def set_params(self, **params: Any) -> Self:
        """Change some of the constructor's parameters, and return the estimator.

        Parameters
        ----------
        **params
            The new values. Those that shape the model take effect at the next `fit`.
        """
        if unknown := params.keys() - self.get_params().keys():
            raise RfpcaError(f"RFPCA has no parameter {min(unknown)}", f"It has: {', '.join(self.get_params())}.")
        return super().set_params(**params)

    @takes_items
    def fit(self, X: ArrayLike, y: object = None, *, faulty: ArrayLike | None = None) -> Self:
        """Learn what is normal, and return the estimator. X may hold outliers, unless `clean` is set."""
        with Warnings() as listener:
            opener = Opener.of(options_for(self, None), listener)
            find_examples = None if faulty is None else partial(array_catalog, X=faulty, name="faulty")
            model = fit_to_keep(opener, self._catalog(opener, X), find_examples, threshold=None)
            _warn_if_reduced(listener, model.preparation, opener.preparing)
        return self._adopt(model)

    @takes_items
    def expected_weights(self, X: ArrayLike) -> Floats:
        """The paper's weight of each item: near 1 if typical, and NaN if it cannot be scored."""
        return self._measured(X, self._fitted().weights_of)

    @takes_items
    def score_samples(self, X: ArrayLike) -> Floats:
        """Minus the command line's score, so that lower is odder. It is −inf for an item that cannot be scored."""
        parts = _Parts()
        with self._run(X, fitted_model(self)) as (run, model):
            screen_run(run, model, FLAGS_NOTHING, [Counts(model, FLAGS_NOTHING), parts])
        scores = np.concatenate([part.scores for part in parts.parts])
        return np.where(np.isnan(scores), -np.inf, -scores)

    @takes_items
    def decision_function(self, X: ArrayLike) -> Floats:
        """`threshold` less each item's score, so that it is negative for outliers."""
        return self.score_samples(X) - self.offset_

    @takes_items
    def predict(self, X: ArrayLike) -> Ints:
        """−1 for outliers, and 1 for the rest."""
        return self._screen(X, fitted_model(self), _Parts()).labels()

    @takes_items
    def fit_predict(self, X: ArrayLike, y: object = None) -> Ints:
        """Flag the items as the command line does with no model: the frames of a run by their order."""
        parts = self._screen(X, None, _Parts())
        if self._fitted().by_order:
            self._postpone(self._given(), X)
        return parts.labels()

    @takes_items
    def explain(self, X: ArrayLike) -> list[Row]:
        """A `Row` for each item, with its score, and for an outlier the reason and the place."""
        return self._screen(X, fitted_model(self), RowSink()).rows

    @takes_items
    def heat_maps(self, X: ArrayLike) -> Floats:
        """Where each item departs from normal, as float32 of (items, rows, cols).

        The maps have the working size, or with `tile` the pictures' own.
        Each map peaks at its item's score, so all are on one scale. An item that cannot be scored is all NaN.
        """
        with self._run(X, fitted_model(self)) as (run, model):
            maps = _Maps(run.stack.count, model)
            screen_run(run, model, Rule(), [Counts(model, Rule()), maps])
        return maps.values

    @takes_items
    def fit_transform(self, X: ArrayLike, y: object = None) -> Any:
        """Do as `fit` and then `transform`, but faster, since the detector is not fitted until a method needs it.

        Until then the estimator holds a duplicate of X. If X is larger than `memory`, the detector is fitted at once.
        """
        if getattr(X, "nbytes", 0) > (settings_from(Resources, self._given("memory")).memory or default_memory()):
            return self.fit(X).transform(X)
        given = self._given()
        with self._run(X, None, given=given, scores=False) as (_, model):
            self._adopt(model)
        self._postpone(given, X)
        return self.transform(X)

    def save(self, path: Path, *, threshold: float | None = None) -> None:
        """Write the model file that the command line reads. It does not hold the parameters `rank` and `threshold`.

        Parameters
        ----------
        path
            The file to write. An earlier one is replaced only once the new one is whole.
        threshold : float, optional
            Store this as the model's default threshold. Otherwise a model that was loaded keeps its own.
        """
        model = fitted_model(self)
        chosen = given_by({"threshold": threshold}, PARAMETERS).get("threshold", model.chosen_threshold)
        save_model(replace(model, chosen_threshold=chosen), path_of(path, "path"))

    @classmethod
    def load(cls, path: Path, *, network: Path | None = None) -> Self:
        """A fitted estimator from a model file, with the threshold that is stored in it.

        Parameters
        ----------
        path
            A file from `save`, `rfpca fit` or `rfpca accept`.
        network : path, optional
            The pretrained network's weights, for a machine with no internet.
        """
        model = load_model(path_of(path, "path"))
        return cls(network=network, **parameters_of(model))._adopt(model)

    @property
    def offset_(self) -> float:
        """Minus `threshold`, or the model's if that is None: what `decision_function` takes off `score_samples`."""
        return -self._flagging().rule(fitted_model(self).threshold).threshold

    @property
    def kinds_(self) -> dict[str, int]:
        """The number of items of each kind, by the kind's name."""
        return {kind["name"]: kind["items"] for kind in fitted_model(self).summary()["kinds"]}

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the whole model, and never the items."""
        if self._postponed is not None:
            fitted_model(self)
        return super().__getstate__()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags = replace(tags.input_tags, two_d_array=False, three_d_array=True, allow_nan=True)
        return tags

    def _adopt(self, model: Model) -> Self:
        """Make this the fitted model."""
        self._model = model
        self._postponed = None
        self.mean_ = model.matrix_t.mean
        self.rowcov_ = model.matrix_t.rowcov
        self.colcov_ = model.matrix_t.colcov
        self.df_ = model.matrix_t.df
        self.log_likelihood_ = model.provenance.log_likelihood
        self.n_iter_ = model.provenance.iterations
        self.converged_ = model.provenance.converged
        self.n_set_aside_ = model.provenance.set_aside
        self.sensors_ = model.preparation.sensor_names
        self.n_features_in_ = model.preparation.input_shape[0]
        return self

    def _given(self, *names: str) -> Given:
        """Check these parameters, or by default all, and return them as options."""
        values = {name: getattr(self, name) for name in names or PARAMETERS}
        if "random_state" in values:
            values["random_state"] = seed_of(values["random_state"])
        jobs = values.get("n_jobs")
        if isinstance(jobs, int | np.integer) and jobs < 0:  # as in joblib
            values["n_jobs"] = max(cpu_count() + 1 + int(jobs), 1)
        return given_by(values, PARAMETERS)

    def _postpone(self, given: Given, X: ArrayLike) -> None:
        """Keep what the later fit needs, since by then the files and the current folder may have changed."""
        given = dict(given)
        if (path := given.pop("mask", None)) is not None:
            shape = self._model.preparation.input_shape
            given["earlier_mask"] = stored_mask(path, shape, self._model.preparation.size), shape
        if "network" in given:
            given["network"] = os.path.abspath(given["network"])
        self._postponed = given, X.copy() if isinstance(X, np.ma.MaskedArray) else np.array(X)

    def _flagging(self) -> Flagging:
        return Flagging(**self._given("threshold"))

    def _screen(self, X: ArrayLike, model: Model | None, sink: AnySink) -> AnySink:
        """Flag the items, with the warnings about them as a whole. With no model, fit on them first."""
        flagging = self._flagging()
        with self._run(X, model) as (run, used):
            if model is None:
                self._adopt(used)
            counts = Counts(used, flagging.rule(used.threshold))
            screen_run(run, used, counts.rule, [counts, RunWatch(counts, run.listener), sink])
        return sink

    def _catalog(self, opener: Opener, X: ArrayLike) -> Catalog:
        return array_catalog(opener, X)

    @contextmanager
    def _run(
        self,
        X: ArrayLike,
        model: Model | None,
        *,
        given: Given | None = None,
        scores: bool = True,
        for_new_items: bool = False,
    ) -> Iterator[tuple[Run, Model]]:
        """The open run of X, and the model. With none, one is fitted, by `given` or else by the parameters."""
        given = given or options_for(self, model)
        with Warnings() as listener:
            opener = Opener.of(given, listener, model, scores=scores)
            with opener.run(self._catalog(opener, X)) as run:
                if model is None:
                    _warn_if_reduced(listener, run.stack.preparation, opener.preparing)
                    model = fit_model(run, opener.fitting, for_new_items=for_new_items)
                yield run, model


class _Parts(Sink):
    def __init__(self) -> None:
        self.parts: list[ScoredPart] = []

    def add(self, batch: ScoredBatch) -> None:
        self.parts.append(batch.scored)

    def labels(self) -> Ints:
        return np.where(np.concatenate([part.flagged for part in self.parts]), -1, 1)


class _Maps(Sink):
    needs = Needs.ALL_MAPS

    def __init__(self, count: int, model: Model) -> None:
        self.values = np.full((count, *delivered_size(model.preparation)), np.nan, np.float32)

    def add(self, batch: ScoredBatch) -> None:
        for item, values in batch.scored.maps.items():
            self.values[item] = as_delivered(values, batch.model.preparation)


def _warn_if_reduced(listener: Listener, preparation: Preparation, preparing: PrepareSettings) -> None:
    before = preparation.input_shape
    after = preparation.size
    if preparing.size is None and preparation.tile is None and before != after:
        listener.warn(
            f"items of {shape_text(before)} are reduced to {shape_text(after)} by area averaging. "
            'Give size="native" to keep them whole, or give another size'
        )


def options_for(estimator: RFPCA, model: Model | None) -> Given:
    """The estimator's options for a run with this model; or with none, for a fit."""
    return estimator._given() if model is None else estimator._given(*RESOURCE_PARAMETERS)


def parameters_of(model: Model) -> dict[str, Any]:
    """The parameters of an estimator that would fit this model."""
    preparation = model.preparation
    parameters = asdict(model.settings)
    parameters["random_state"] = parameters.pop("seed")
    parameters["size"] = "native" if preparation.size == preparation.input_shape else preparation.size
    if preparation.copy is not None and preparation.spectra is None:  # only the default size has a finer copy
        parameters["size"] = None
    return parameters | {
        "threshold": model.threshold,
        "tile": preparation.tile or model.input_options.get("tile", PrepareSettings.tile),
        "gray": preparation.gray,
        "rate": preparation.rate,
    }


def fitted_model(estimator: RFPCA) -> Model:
    """The estimator's model with its detector, which is fitted here if the first fit put that off."""
    if estimator._postponed is not None:
        given, items = estimator._postponed
        with estimator._run(items, None, given=given, for_new_items=True) as (_, model):
            estimator._adopt(model)
    return estimator._fitted()
