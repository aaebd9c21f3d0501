"""The estimator's methods that need only the paper's model: the projection and the density."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rfpca_cli.api import arguments
from rfpca_cli.api.arguments import ShapeLike, flag, rank_of, whole
from rfpca_cli.api.conventions import Conventions, not_fitted
from rfpca_cli.arrays import Floats
from rfpca_cli.detection.model import Model
from rfpca_cli.errors import RfpcaError
from rfpca_cli.jobs.project import channels_last, measure_items
from rfpca_cli.matrix_t.density import Density, draw, free_parameters
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.matrix_t.projection import Projection
from rfpca_cli.parallel.run import Run


class Decomposition(Conventions, ABC):
    rank: ShapeLike | float | None
    whiten: bool
    _model: Model

    def transform(self, X: ArrayLike) -> Any:
        """Each item's R×C representation as one row, (items, R·C), where (R, C) is `rank_`.

        The result is a NumPy array, unless `set_output` has asked for a data frame.

        Parameters
        ----------
        X : array of (items, rows, cols)
        """
        projection = self._projection()
        projected = self._measured(X, projection, projection.rank)
        return self._in_container(projected.reshape(len(projected), -1), self.get_feature_names_out())

    def inverse_transform(self, X: ArrayLike) -> Floats:
        """From projections back to items at the working size, with any channels last.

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
            raise arguments.wrong_type("X", X, expected) from None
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

    def mahalanobis(self, X: ArrayLike) -> Floats:
        """Each item's δ: its squared Mahalanobis distance, over its observed cells. It is NaN for an unusable item.

        Parameters
        ----------
        X : array of (items, rows, cols)
        """
        return self._measured(X, Density(self._fitted().matrix_t).distances)

    def log_density(self, X: ArrayLike) -> Floats:
        """Each item's matrix-t log density, of its observed cells at the working size. It is NaN for an unusable item.

        Parameters
        ----------
        X : array of (items, rows, cols)
        """
        return self._measured(X, Density(self._fitted().matrix_t).log_densities)

    def score(self, X: ArrayLike, y: object = None) -> float:
        """The mean log density of the usable items, so that higher is a better fit. It does not depend on `rank`.

        Parameters
        ----------
        X : array of (items, rows, cols)
        y
            Ignored.
        """
        return float(self._usable_log_densities(X).mean())

    def aic(self, X: ArrayLike) -> float:
        """Akaike's information criterion. Lower is better.

        Parameters
        ----------
        X : array of (items, rows, cols)
        """
        return float(2 * self._free_parameters() - 2 * self._usable_log_densities(X).sum())

    def bic(self, X: ArrayLike) -> float:
        """The Bayesian information criterion. Lower is better.

        Parameters
        ----------
        X : array of (items, rows, cols)
        """
        densities = self._usable_log_densities(X)
        return float(math.log(len(densities)) * self._free_parameters() - 2 * densities.sum())

    def sample(self, n: int, random_state: int | np.random.RandomState | np.random.Generator | None = None) -> Floats:
        """Draws from the fitted matrix-t, as (n, rows, cols) at the working size, with any channels last.

        Parameters
        ----------
        n : int
            How many.
        random_state : int, RandomState, Generator or None
            None gives new draws at every call.
        """
        model, count = self._fitted(), whole(n, "n")
        seed = None if random_state is None else arguments.seed_of(random_state)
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
        """It may lack its detector."""
        if not self.__sklearn_is_fitted__():
            raise not_fitted("this RFPCA is not fitted yet", "Call fit first, or use RFPCA.load.")
        return self._model

    def _projection(self) -> Projection:
        return Projection(self._fitted().matrix_t, rank_of(self.rank), whiten=flag(self.whiten, "whiten"))

    def _free_parameters(self) -> int:
        model = self._fitted()
        return free_parameters(model.matrix_t, df_fixed=model.settings.df is not None)

    def _usable_log_densities(self, X: ArrayLike) -> Floats:
        densities = self.log_density(X)
        if np.isnan(densities).all():
            raise RfpcaError("no item of X can be used", "Give items with finite values in a quarter of their cells.")
        return densities[~np.isnan(densities)]

    def _measured(self, X: ArrayLike, measure: Callable[[Block], Floats], shape: tuple[int, ...] = ()) -> Floats:
        with self._run(X, self._fitted(), scores=False) as run:
            return np.concatenate([values for _, (values,) in measure_items(run, partial(_alone, measure), [shape])])

    @abstractmethod
    def _run(self, X: ArrayLike, model: Model | None, *, scores: bool = True) -> AbstractContextManager[Run]: ...


def _alone(measure: Callable[[Block], Floats], block: Block) -> list[Floats]:
    return [measure(block)]
