"""The estimator, in scikit-learn's conventions but without needing it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rfpca_cli.api import arguments
from rfpca_cli.api.arguments import Path, ShapeLike, flag, number, rank_of, rule_of, text, whole
from rfpca_cli.api.decomposition import Decomposition
from rfpca_cli.api.inputs import array_catalog, warnings_raised
from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.detection.building.fit import fit_model
from rfpca_cli.detection.model import Model
from rfpca_cli.detection.results import Row
from rfpca_cli.detection.scoring import ScoredPart
from rfpca_cli.jobs.opening import Opener
from rfpca_cli.jobs.screen import Screening
from rfpca_cli.listener import Listener
from rfpca_cli.options import (
    DEFAULT_MEMORY,
    DEFAULT_THRESHOLD,
    FitSettings,
    PrepareSettings,
    ReadSettings,
    Rule,
    shape_text,
)
from rfpca_cli.outputs.files import save_model
from rfpca_cli.outputs.maps import as_delivered, delivered_size
from rfpca_cli.parallel.run import Run
from rfpca_cli.store.loading import load_model

Estimator = TypeVar("Estimator", bound="RFPCA")
FLAGS_NOTHING = Rule(weight_below=0)


class RFPCA(Decomposition):
    """Robust factored PCA, and the outlier detector built on it.

    Every X is an array of (items, rows, cols), or that with a channel axis. NaN means not observed.

    Parameters
    ----------
    rank : (int, int) or float, optional
        The size of each item's projection, or the share of each factor's variance to keep. By default 0.9.
    whiten : bool
        Scale every component to the same variance. False keeps the distances between items, as nearest neighbours
        and clustering need.
    threshold : float
        Items that score above it are outliers. A normal item passes 2 once in 100 times, and 3 once in 1,000.
    clean : bool
        The fitted items are all known to be normal, which makes the false-alarm rate more exact.
    plain : bool
        Fit exactly as the paper does, with no guard against blank items or copies.
    algorithm : "px-ecme" or "ecme"
        Both reach the same fit, and the first is faster.
    df : float, optional
        Fixes the degrees of freedom; inf is the matrix normal. By default they are estimated.
    tol : float, optional
        Stop at this gain in log-likelihood per cell. By default 1e-10. It is 1e-6 for over a million cells, or with
        `plain` 1e-8 for over 10 million.
    max_iter : int
        Stop after this many iterations.
    size : (int, int) or "native", optional
        The size that items are reduced to. By default at most 128 a side.
    tile : int, optional
        Also look at each picture at its own resolution, in tiles of this many pixels a side.
    gray : bool
        Drop colour.
    mask : path, optional
        An image or .npy file that is non-zero at the cells to ignore.
    rate : float, optional
        The sampling rate of the items' rows, in Hz.
    signal : "auto", "curve" or "spectrum"
        Whether recordings are also compared by their spectra. By default, those of vibration and sound are.
    light_tolerance : float
        How much brighter or darker than the normal ones a picture may be, in percent. 0 leaves brightness as it is.
    align : "auto", "on" or "off"
        Whether to undo each picture's shift and rotation before comparing it.
    kinds : "auto", "folders" or "off"
        Whether each product or operating state gets a detector of its own. "folders" takes them from the folders that
        hold the files, and so needs `screen`.
    pretrained : bool
        Also look at pictures through a pretrained network, which is downloaded once.
    network : path, optional
        That network's weights, for a machine with no internet.
    random_state : int, RandomState, Generator or None
        The seed for the fit's random choices. None is 0.
    n_jobs : int, optional
        How many CPUs to use. None and −1 mean all, and −2 one fewer.
    memory : int or str
        The memory budget, in bytes or as text such as "512M".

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

    Examples
    --------
    >>> model = RFPCA(clean=True).fit(good)
    >>> [(row.index, row.reason, row.place) for row in model.explain(batch) if row.outlier]
    """

    mean_: Floats
    rowcov_: Floats
    colcov_: Floats
    df_: float
    log_likelihood_: float
    n_iter_: int
    converged_: bool
    n_set_aside_: int
    sensors_: tuple[str, ...] | None
    n_features_in_: int
    _postponed: "tuple[RFPCA, FitSettings, ArrayLike] | None" = None  # the fit that will give the model its detector

    def __init__(
        self,
        *,
        rank: ShapeLike | float | None = None,
        whiten: bool = True,
        threshold: float = DEFAULT_THRESHOLD,
        clean: bool = False,
        plain: bool = False,
        algorithm: str = FitSettings.algorithm,
        df: float | None = None,
        tol: float | None = None,
        max_iter: int = FitSettings.max_iter,
        size: ShapeLike | None = None,
        tile: int | None = None,
        gray: bool = False,
        mask: Path | None = None,
        rate: float | None = None,
        signal: str = "auto",
        light_tolerance: float = FitSettings.light_tolerance,
        align: str = FitSettings.align,
        kinds: str = FitSettings.kinds,
        pretrained: bool = False,
        network: Path | None = None,
        random_state: int | np.random.RandomState | np.random.Generator | None = 0,
        n_jobs: int | None = None,
        memory: int | str = DEFAULT_MEMORY,
    ) -> None:
        self.rank = rank
        self.whiten = whiten
        self.threshold = threshold
        self.clean = clean
        self.plain = plain
        self.algorithm = algorithm
        self.df = df
        self.tol = tol
        self.max_iter = max_iter
        self.size = size
        self.tile = tile
        self.gray = gray
        self.mask = mask
        self.rate = rate
        self.signal = signal
        self.light_tolerance = light_tolerance
        self.align = align
        self.kinds = kinds
        self.pretrained = pretrained
        self.network = network
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.memory = memory

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Learn what is normal, and return the estimator.

        Parameters
        ----------
        X : array of (items, rows, cols)
            It may hold outliers, unless `clean` is set.
        y
            Ignored.
        """
        settings = fit_settings(self)
        with self._run(X, None) as run:
            return adopt_model(self, self._fit(run, settings, for_new_items=True))

    def expected_weights(self, X: ArrayLike) -> Floats:
        """The paper's weight of each item: near 1 if typical, and NaN if it cannot be scored.

        Parameters
        ----------
        X : array of (items, rows, cols)
        """
        return np.concatenate([part.weights for part in self._predict(X)])

    def score_samples(self, X: ArrayLike) -> Floats:
        """Minus the command line's score, so that lower is odder. It is −inf for an item that cannot be scored.

        Parameters
        ----------
        X : array of (items, rows, cols)
        """
        scores = np.concatenate([part.scores for part in self._predict(X)])
        return np.where(np.isnan(scores), -np.inf, -scores)

    def decision_function(self, X: ArrayLike) -> Floats:
        """`threshold` less each item's score, so that it is negative for outliers.

        Parameters
        ----------
        X : array of (items, rows, cols)
        """
        return self.score_samples(X) - self.offset_

    def predict(self, X: ArrayLike) -> Ints:
        """−1 for outliers, and 1 for the rest.

        Parameters
        ----------
        X : array of (items, rows, cols)
        """
        return _labels(self._predict(X, rule_of(self.threshold)))

    def fit_predict(self, X: ArrayLike, y: object = None) -> Ints:
        """As `fit` and then `predict`, but the pretrained network runs only once for each item.

        Parameters
        ----------
        X : array of (items, rows, cols)
        y
            Ignored.
        """
        settings, rule = fit_settings(self), rule_of(self.threshold)
        with self._run(X, None) as run:
            adopt_model(self, model := self._fit(run, settings))
            return _labels(Screening(run, model, rule, places=False).parts())

    def explain(self, X: ArrayLike) -> list[Row]:
        """A `Row` for each item, with its score, and for an outlier the reason and the place.

        Parameters
        ----------
        X : array of (items, rows, cols)
        """
        model, rule = fitted_model(self), rule_of(self.threshold)
        with self._run(X, model) as run:
            screening = Screening(run, model, rule, places=True)
            return list(screening.rows(screening.parts()))

    def heat_maps(self, X: ArrayLike) -> Floats:
        """Where each item departs from normal, as float32 of (items, rows, cols).

        The maps have the working size, or with `tile` the pictures' own.
        Each map peaks at its item's score, so all are on one scale. An item that cannot be scored is all NaN.

        Parameters
        ----------
        X : array of (items, rows, cols)
        """
        model = fitted_model(self)
        with self._run(X, model) as run:
            maps = np.full((run.stack.count, *delivered_size(model.preparation)), np.nan, np.float32)
            for part in Screening(run, model, Rule(), places=False, maps=True, watching=False).parts():
                for item, values in part.maps.items():
                    maps[item] = as_delivered(values, model.preparation)
        return maps

    def fit_transform(self, X: ArrayLike, y: object = None) -> Any:
        """As `fit` and then `transform`, but faster, since the detector is not fitted until a method needs it.

        Until then the estimator holds a copy of X. If X is larger than `memory`, the detector is fitted at once.

        Parameters
        ----------
        X : array of (items, rows, cols)
        y
            Ignored.
        """
        if getattr(X, "nbytes", 0) > arguments.resources_of(self.n_jobs, self.memory, self.network).memory:
            return self.fit(X).transform(X)
        settings = fit_settings(self)
        with self._run(X, None, scores=False) as run:
            adopt_model(self, self._fit(run, settings))
        kept = X.copy() if isinstance(X, np.ma.MaskedArray) else np.array(X)
        self._postponed = type(self)(**self.get_params()), settings, kept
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
        model = model if threshold is None else replace(model, threshold=rule_of(threshold).threshold)
        save_model(model, arguments.path(path, "path"))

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
        model = load_model(arguments.path(path, "path"))
        return adopt_model(cls(network=network, **parameters_of(model)), model)

    @property
    def offset_(self) -> float:
        """Minus `threshold`: what `decision_function` takes off `score_samples`."""
        self._fitted()
        return -rule_of(self.threshold).threshold

    @property
    def kinds_(self) -> dict[str, int]:
        """The number of items of each kind, by the kind's name."""
        return {kind["name"]: kind["items"] for kind in fitted_model(self).summary()["kinds"]}

    def __getstate__(self) -> dict[str, Any]:
        """A pickle or a copy holds the whole model, and never the items."""
        if self._postponed is not None:
            fitted_model(self)
        return dict(vars(self))

    def _fit(self, run: Run, settings: FitSettings, *, for_new_items: bool = False) -> Model:
        before, after = run.stack.preparation.input_shape, run.stack.preparation.size
        if self.size is None and self.tile is None and before != after:
            run.listener.warn(
                f"items of {shape_text(before)} are reduced to {shape_text(after)} by area averaging. "
                f'Give size="native" to keep them whole, or give another size'
            )
        return fit_model(run, settings, for_new_items=for_new_items)

    def _predict(self, X: ArrayLike, rule: Rule = FLAGS_NOTHING) -> list[ScoredPart]:
        model = fitted_model(self)
        with self._run(X, model) as run:
            return list(Screening(run, model, rule, places=False, watching=rule is not FLAGS_NOTHING).parts())

    @contextmanager
    def _run(self, X: ArrayLike, model: Model | None, *, scores: bool = True) -> Iterator[Run]:
        with warnings_raised() as listener:
            opener = opener_for(self, model, ReadSettings(), listener, scores=scores)
            with opener.run(array_catalog(opener, X)) as run:
                yield run


def _labels(parts: Iterable[ScoredPart]) -> Ints:
    return np.where(np.concatenate([part.flagged for part in parts]), -1, 1)


def opener_for(
    estimator: RFPCA,
    model: Model | None,
    reading: ReadSettings,
    listener: Listener,
    network: Path | None = None,
    scheduler: str | None = None,
    *,
    scores: bool = True,
) -> Opener:
    """With no `model`, it opens runs for a fit with the estimator's settings."""
    preparing = (
        PrepareSettings()
        if model
        else arguments.preparing_of(estimator.size, estimator.gray, estimator.mask, estimator.signal, estimator.tile)
    )
    if model is None and reading.rate is None and estimator.rate is not None:
        reading = replace(reading, rate=number(estimator.rate, "rate"))
    network = estimator.network if network is None else network
    resources = arguments.resources_of(estimator.n_jobs, estimator.memory, network, scheduler)
    pretrained = model.settings.pretrained if model else flag(estimator.pretrained, "pretrained")
    resources.check_network_is_used(pretrained)
    return Opener(reading, preparing, resources, listener, model, pretrained=pretrained and scores, scores=scores)


def fit_settings(estimator: RFPCA) -> FitSettings:
    """It also checks the parameters that only later calls use, so that a mistake shows before the long work."""
    rule_of(estimator.threshold)
    rank_of(estimator.rank)
    flag(estimator.whiten, "whiten")
    return FitSettings(
        plain=flag(estimator.plain, "plain"),
        clean=flag(estimator.clean, "clean"),
        algorithm=text(estimator.algorithm, "algorithm"),
        df=None if estimator.df is None else number(estimator.df, "df"),
        tol=None if estimator.tol is None else number(estimator.tol, "tol"),
        max_iter=whole(estimator.max_iter, "max_iter"),
        seed=arguments.seed_of(estimator.random_state),
        light_tolerance=number(estimator.light_tolerance, "light_tolerance"),
        align=text(estimator.align, "align"),
        kinds=text(estimator.kinds, "kinds"),
        pretrained=flag(estimator.pretrained, "pretrained"),
    )


def parameters_of(model: Model) -> dict[str, Any]:
    """Those of an estimator that would fit it."""
    settings, preparation = asdict(model.settings), model.preparation
    size = "native" if preparation.size == preparation.input_shape else preparation.size
    finer = preparation.copy is not None and preparation.spectra is None  # only the default size has such a copy
    settings |= {"random_state": settings.pop("seed"), "threshold": model.threshold}
    settings["tile"] = preparation.tile
    return settings | {"size": None if finer else size, "gray": preparation.gray, "rate": preparation.rate}


def adopt_model(estimator: Estimator, model: Model) -> Estimator:
    matrix_t, provenance = model.matrix_t, model.provenance
    estimator._model, estimator._postponed = model, None
    estimator.mean_, estimator.df_ = matrix_t.mean, matrix_t.df
    estimator.rowcov_, estimator.colcov_ = matrix_t.rowcov, matrix_t.colcov
    estimator.log_likelihood_, estimator.n_iter_ = provenance.log_likelihood, provenance.iterations
    estimator.converged_, estimator.n_set_aside_ = provenance.converged, provenance.set_aside
    estimator.sensors_, estimator.n_features_in_ = model.preparation.sensor_names, model.preparation.input_shape[0]
    return estimator


def fitted_model(estimator: RFPCA) -> Model:
    """With its detector, which is fitted now if `fit_transform` put that off."""
    if (postponed := estimator._postponed) is not None:
        as_it_was, settings, items = postponed
        with as_it_was._run(items, None) as run:
            adopt_model(estimator, fit_model(run, settings, for_new_items=True))
    return estimator._fitted()
