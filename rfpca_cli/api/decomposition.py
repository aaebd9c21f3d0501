"""The estimator's methods that need only the paper's model: the projection and the density."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn import exceptions
from sklearn.base import BaseEstimator, TransformerMixin

from rfpca_cli.api.arguments import Function, validated, wrong_type
from rfpca_cli.arrays import Floats
from rfpca_cli.detection.model import Model
from rfpca_cli.errors import RfpcaError
from rfpca_cli.jobs.project import channels_last, measure_items, single_array
from rfpca_cli.matrix_t.density import Density, draw, free_parameters
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.matrix_t.projection import Projection
from rfpca_cli.options import ProjectSettings
from rfpca_cli.options.declaring import Given, settings_from
from rfpca_cli.parallel.run import Run

RandomState = int | np.random.RandomState | np.random.Generator | None

SEED_LIMIT = 1 << 31


class NotFittedError(RfpcaError, exceptions.NotFittedError):  # type: ignore[misc]
    """A method was called that needs a fit first."""


def takes_items(method: Function) -> Function:
    """Document a method's parameters X, y and faulty, which mean the same everywhere."""
    parameters = "X : array of (items, rows, cols)"
    if "y" in inspect.signature(method).parameters:
        parameters += "\ny\n    Ignored."
    if "faulty" in inspect.signature(method).parameters:
        parameters += (
            "\nfaulty : array, optional\n    Examples of faults. They leave X, and their like will score higher."
        )
    method.__doc__ = f"{inspect.getdoc(method)}\n\nParameters\n----------\n{parameters}"
    return method


def seed_of(random_state: Any) -> Any:
    """Draw a seed from a generator, as scikit-learn's estimators do. Anything else is returned as it is."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(SEED_LIMIT, dtype=np.int64))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(SEED_LIMIT))
    return random_state


class Decomposition(TransformerMixin, BaseEstimator, ABC):  # type: ignore[misc]
    _model: Model

    @takes_items
    def transform(self, X: ArrayLike) -> Any:
        """Each item's R×C representation as one row, (items, R·C), where (R, C) is `rank_`.

        The result is a NumPy array, unless `set_output` has asked for a data frame.
        """
        projection = self._projection()
        projected = self._measured(X, projection, projection.rank)
        return projected.reshape(len(projected), -1)

    def inverse_transform(self, X: ArrayLike) -> Floats:
        """Turn projections back into items at the working size, with any channels last.

        Parameters
        ----------
        X : array of (items, R·C) or (items, R, C)
            As `transform` gives it.
        """
        projection = self._projection()
        rows, cols = projection.rank
        expected = f"(items, {rows * cols}), as transform does"
        try:
            projected = np.asarray(X, np.float64)
        except (TypeError, ValueError):
            raise wrong_type("X", X, expected) from None
        if projected.shape[1:] not in ((rows * cols,), (rows, cols)):
            raise RfpcaError(f"X has the shape {projected.shape}", f"Give {expected}.")
        return channels_last(projection.restore(projected.reshape(-1, rows, cols)), self._fitted().preparation)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> NDArray[np.object_]:
        """The names of the columns of `transform`, as `rfpca project` writes them: z0_0, z0_1 and so on.

        Parameters
        ----------
        input_features
            Ignored, since every column draws on all the cells.
        """
        return np.array([f"z{row}_{col}" for row, col in np.ndindex(self.rank_)], object)

    @takes_items
    def mahalanobis(self, X: ArrayLike) -> Floats:
        """Each item's δ: its squared Mahalanobis distance, over its observed cells. It is NaN for an unusable item."""
        return self._measured(X, Density(self._fitted().matrix_t).distances)

    @takes_items
    def log_density(self, X: ArrayLike) -> Floats:
        """Each item's matrix-t log density, of its observed cells at the working size. NaN for an unusable item."""
        return self._measured(X, Density(self._fitted().matrix_t).log_densities)

    @takes_items
    def score(self, X: ArrayLike, y: object = None) -> float:
        """The mean log density of the usable items, so that higher is a better fit. It does not depend on `rank`."""
        return float(self._usable_log_densities(X).mean())

    @takes_items
    def aic(self, X: ArrayLike) -> float:
        """Akaike's information criterion. Lower is better."""
        return float(2 * self._free_parameters() - 2 * self._usable_log_densities(X).sum())

    @takes_items
    def bic(self, X: ArrayLike) -> float:
        """The Bayesian information criterion. Lower is better."""
        densities = self._usable_log_densities(X)
        return float(math.log(len(densities)) * self._free_parameters() - 2 * densities.sum())

    def sample(self, n: int, random_state: RandomState = None) -> Floats:
        """Draw from the fitted matrix-t, as (n, rows, cols) at the working size, with any channels last.

        Parameters
        ----------
        n : int
            How many.
        random_state : int, RandomState, Generator or None
            None gives new draws at every call.
        """
        model = self._fitted()
        count = validated(n, int, "n", "a whole number")
        seed = validated(seed_of(random_state), int | None, "random_state", "a whole number")
        if count < 0 or (seed or 0) < 0:
            raise RfpcaError(f"n and random_state cannot be {n} and {random_state}", "Give numbers of 0 or more.")
        return channels_last(draw(model.matrix_t, count, np.random.default_rng(seed)), model.preparation)

    @property
    def rank_(self) -> tuple[int, int]:
        """The rows and columns of each item's projection."""
        return self._projection().rank

    @property
    def row_components_(self) -> Floats:
        """The leading eigenvectors of `rowcov_`, as (rows, R)."""
        return self._projection().rows.vectors

    @property
    def col_components_(self) -> Floats:
        """The leading eigenvectors of `colcov_`, as (cols, C)."""
        return self._projection().cols.vectors

    @property
    def row_variances_(self) -> Floats:
        """All the eigenvalues of `rowcov_`, largest first."""
        return self._projection().rows.variances

    @property
    def col_variances_(self) -> Floats:
        """All the eigenvalues of `colcov_`, largest first."""
        return self._projection().cols.variances

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def _fitted(self) -> Model:
        """The model, which after `fit_transform` may still lack its detector."""
        if not self.__sklearn_is_fitted__():
            raise NotFittedError("this RFPCA is not fitted yet", "Call fit first, or use RFPCA.load.")
        return self._model

    def _projection(self) -> Projection:
        settings = settings_from(ProjectSettings, self._given("rank", "whiten"))
        return Projection(self._fitted().matrix_t, settings.rank, whiten=settings.whiten)

    def _free_parameters(self) -> int:
        model = self._fitted()
        return free_parameters(model.matrix_t, df_fixed=model.settings.df is not None)

    def _usable_log_densities(self, X: ArrayLike) -> Floats:
        densities = self.log_density(X)
        if np.isnan(densities).all():
            raise RfpcaError("no item of X can be used", "Give items with finite values in a quarter of their cells.")
        return densities[~np.isnan(densities)]

    def _measured(self, X: ArrayLike, measure: Callable[[Block], Floats], shape: tuple[int, ...] = ()) -> Floats:
        with self._run(X, self._fitted(), scores=False) as (run, _):
            parts = measure_items(run, partial(single_array, measure), [shape])
            return np.concatenate([values for _, (values,) in parts])

    @abstractmethod
    def _given(self, *names: str) -> Given: ...

    @abstractmethod
    def _run(
        self, X: ArrayLike, model: Model | None, *, scores: bool = True
    ) -> AbstractContextManager[tuple[Run, Model]]: ...
