"""The estimator, in scikit-learn's conventions but without needing it."""

import inspect
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rfpca_cli.api.arguments import Path, ShapeLike, preparing_of, resources_of, shape_of, warnings_raised
from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.jobs.fit import fit_model
from rfpca_cli.jobs.project import project_items
from rfpca_cli.jobs.run import Run, hints_for
from rfpca_cli.jobs.screen import Judged, Screening
from rfpca_cli.model.items import Floats, Ints
from rfpca_cli.model.projection import Projection
from rfpca_cli.outputs.model_file import Model, load_model, save_model
from rfpca_cli.settings import DEFAULT_MEMORY, DEFAULT_THRESHOLD, FitSettings, PrepareSettings, ReadSettings, Rule
from rfpca_cli.sources.arrays import InMemory
from rfpca_cli.sources.catalog import Catalog

Estimator = TypeVar("Estimator", bound="RFPCA")


class RFPCA:
    """Robust factored PCA, and the outlier detector built on it.

    X is always (items, rows, cols), or that with a channel axis. NaN means not observed. Each parameter means what the
    command line's option of that name does; `random_state` is --seed and `n_jobs` is --jobs. The names that end in an
    underscore exist once it is fitted.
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
    _model: Model

    def __init__(
        self,
        *,
        rank: ShapeLike | None = None,
        threshold: float = DEFAULT_THRESHOLD,
        clean: bool = False,
        plain: bool = False,
        algorithm: str = FitSettings.algorithm,
        df: float | None = None,
        tol: float | None = None,
        max_iter: int = FitSettings.max_iter,
        size: ShapeLike | None = None,
        gray: bool = False,
        mask: Path | None = None,
        light_tolerance: float = FitSettings.light_tolerance,
        align: str = FitSettings.align,
        pretrained: bool = False,
        network: Path | None = None,
        random_state: int | None = 0,
        n_jobs: int | None = None,
        memory: int | str = DEFAULT_MEMORY,
    ) -> None:
        self.rank = rank
        self.threshold = threshold
        self.clean = clean
        self.plain = plain
        self.algorithm = algorithm
        self.df = df
        self.tol = tol
        self.max_iter = max_iter
        self.size = size
        self.gray = gray
        self.mask = mask
        self.light_tolerance = light_tolerance
        self.align = align
        self.pretrained = pretrained
        self.network = network
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.memory = memory

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Learn what is normal. X may hold outliers unless `clean` is set. `y` is ignored."""
        settings = fit_settings(self)
        with self._run(X, None) as run:
            return adopt_model(self, fit_model(run, settings))

    def expected_weights(self, X: ArrayLike) -> Floats:
        """The paper's weight of each item: near 1 if typical, and NaN if it cannot be scored."""
        return np.concatenate([part.weights for part in self._judge(X)])

    def score_samples(self, X: ArrayLike) -> Floats:
        """Minus the command line's score, so that lower is odder. It is −inf for an item that cannot be scored."""
        scores = np.concatenate([part.scores for part in self._judge(X)])
        return np.where(np.isnan(scores), -np.inf, -scores)

    def decision_function(self, X: ArrayLike) -> Floats:
        """Negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: ArrayLike) -> Ints:
        """−1 for outliers, and 1 for the rest."""
        return _labels(self._judge(X, Rule.choose(self.threshold, None, None)))

    def fit_predict(self, X: ArrayLike, y: object = None) -> Ints:
        """As `fit` and then `predict`, but the pretrained network runs only once for each item."""
        settings, rule = fit_settings(self), Rule.choose(self.threshold, None, None)
        with self._run(X, None) as run:
            adopt_model(self, model := fit_model(run, settings))
            return _labels(Screening(run, model, rule, places=False).parts())

    def transform(self, X: ArrayLike) -> Floats:
        """Each item's R×C representation as one row, (items, R·C), where (R, C) is `rank_`."""
        projection = self._projection()
        with self._run(X, fitted_model(self), scores=False) as run:
            projected = np.concatenate([part.values for part in project_items(run, projection)])
        return projected.reshape(len(projected), -1)

    def fit_transform(self, X: ArrayLike, y: object = None) -> Floats:
        return self.fit(X).transform(X)

    def inverse_transform(self, X: ArrayLike) -> Floats:
        """From (items, R·C) or (items, R, C) back to items at the working size, with any channels last."""
        projection, projected = self._projection(), np.asarray(X, np.float64)
        rows, cols = projection.rank
        if projected.shape[1:] not in ((rows * cols,), (rows, cols)):
            raise RfpcaError(f"X has the shape {projected.shape}", f"Give (items, {rows * cols}), as transform does.")
        items = projection.restore(projected.reshape(-1, rows, cols))
        return items if fitted_model(self).preparation.channels == 1 else np.stack(np.split(items, 3, axis=2), axis=-1)

    def save(self, path: Path) -> None:
        """Write the model file that the command line reads. It does not hold `rank` or `threshold`."""
        save_model(fitted_model(self), os.fspath(path))

    @classmethod
    def load(cls, path: Path, *, network: Path | None = None) -> Self:
        """A fitted estimator from a model file. `network` is the path of the pretrained weights, if any."""
        model = load_model(os.fspath(path))
        settings, preparation = asdict(model.settings), model.preparation
        size = "native" if preparation.size == preparation.input_shape else preparation.size
        seed = settings.pop("seed")
        return adopt_model(cls(random_state=seed, size=size, gray=preparation.gray, network=network, **settings), model)

    @property
    def offset_(self) -> float:
        fitted_model(self)
        return -Rule.choose(self.threshold, None, None).threshold

    @property
    def rank_(self) -> tuple[int, int]:
        return self._projection().rank

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Self:
        unknown = params.keys() - self.get_params().keys()
        if unknown:
            raise RfpcaError(f"RFPCA has no parameter {min(unknown)}", f"It has: {', '.join(self.get_params())}.")
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        changed = [
            f"{key}={value!r}" for key, value in self.get_params().items() if repr(value) != repr(defaults[key].default)
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        return Tags(
            estimator_type="outlier_detector",
            target_tags=TargetTags(required=False),
            transformer_tags=TransformerTags(),
            input_tags=InputTags(two_d_array=False, three_d_array=True, allow_nan=True),
        )

    def _projection(self) -> Projection:
        return Projection(fitted_model(self).detector.model, shape_of(self.rank, "rank"))

    def _judge(self, X: ArrayLike, rule: Rule | None = None) -> list[Judged]:
        """With no `rule`, nothing is flagged by it, and so nothing is warned of."""
        model = fitted_model(self)
        with self._run(X, model) as run:
            return list(Screening(run, model, rule or Rule(weight_below=0), places=False).parts())

    @contextmanager
    def _run(self, X: ArrayLike, model: Model | None, *, scores: bool = True) -> Iterator[Run]:
        values = np.asarray(X)
        if isinstance(X, np.ma.MaskedArray):
            values = np.where(np.ma.getmaskarray(X), np.float32(np.nan), values)
        if values.ndim not in (3, 4):
            raise RfpcaError(
                f"X has the shape {values.shape}", "Give (items, rows, cols). For a single item, give item[None]."
            )
        try:
            source = InMemory.of("X", values, hints_for(ReadSettings(axis=0), model))
        except UnreadableError as error:
            raise RfpcaError(f"cannot use X: {error.cause}", "Give real numbers, as (items, rows, cols).") from None
        preparing = PrepareSettings() if model else preparing_of(self.size, self.gray, self.mask)
        resources = resources_of(self.n_jobs, self.memory, self.network)
        pretrained = model.settings.pretrained if model else bool(self.pretrained)
        resources.check_network_is_used(pretrained)
        with (
            warnings_raised() as listener,
            Run(
                Catalog("X", [source]), preparing, resources, listener, model=model, pretrained=pretrained and scores
            ) as run,
        ):
            yield run


def _labels(parts: Iterable[Judged]) -> Ints:
    return np.where(np.concatenate([part.flagged for part in parts]), -1, 1)


def fit_settings(estimator: RFPCA) -> FitSettings:
    return FitSettings(
        plain=bool(estimator.plain),
        clean=bool(estimator.clean),
        algorithm=estimator.algorithm,
        df=None if estimator.df is None else float(estimator.df),
        tol=None if estimator.tol is None else float(estimator.tol),
        max_iter=int(estimator.max_iter),
        seed=int(estimator.random_state or 0),
        light_tolerance=float(estimator.light_tolerance),
        align=estimator.align,
        pretrained=bool(estimator.pretrained),
    )


def adopt_model(estimator: Estimator, model: Model) -> Estimator:
    matrix_t, provenance = model.detector.model, model.provenance
    estimator._model = model
    estimator.mean_, estimator.df_ = matrix_t.mean, matrix_t.df
    estimator.rowcov_, estimator.colcov_ = matrix_t.rowcov, matrix_t.colcov
    estimator.log_likelihood_, estimator.n_iter_ = provenance.log_likelihood, provenance.iterations
    estimator.converged_, estimator.n_set_aside_ = provenance.converged, provenance.set_aside
    estimator.sensors_ = model.preparation.sensor_names
    return estimator


def fitted_model(estimator: RFPCA) -> Model:
    if not estimator.__sklearn_is_fitted__():
        raise _not_fitted()("this RFPCA is not fitted yet", "Call fit first, or use RFPCA.load.")
    return estimator._model


def _not_fitted() -> type[RfpcaError]:
    """An error that is also scikit-learn's NotFittedError, where that is installed."""
    try:
        from sklearn.exceptions import NotFittedError
    except ImportError:
        return type("NotFittedError", (RfpcaError, AttributeError), {})
    return type("NotFittedError", (RfpcaError, NotFittedError), {})
