"""What scikit-learn expects of any estimator, without importing scikit-learn until it asks."""

import inspect
import sys
from functools import cache
from importlib import import_module
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rfpca_cli.arrays import Floats
from rfpca_cli.errors import RfpcaError

CONTAINERS = ("default", "pandas", "polars")


class Conventions:
    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's parameters, by name.

        Parameters
        ----------
        deep : bool
            Ignored, since no parameter is an estimator.
        """
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Self:
        """Change some of the constructor's parameters, and return the estimator.

        Parameters
        ----------
        **params
            The new values. Those that shape the model take effect at the next `fit`.
        """
        unknown = params.keys() - self.get_params().keys()
        if unknown:
            raise RfpcaError(f"RFPCA has no parameter {min(unknown)}", f"It has: {', '.join(self.get_params())}.")
        vars(self).update(params)
        return self

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose what `transform` returns, and return the estimator.

        Parameters
        ----------
        transform : "default", "pandas", "polars" or None
            A NumPy array, or a data frame with the columns of `get_feature_names_out`. None changes nothing.
        """
        if transform is not None:
            if not (isinstance(transform, str) and transform in CONTAINERS):
                raise RfpcaError(f"transform cannot be {transform!r}", f"Give one of: {', '.join(CONTAINERS)}.")
            self._sklearn_output_config = {"transform": transform}  # sklearn.clone copies an attribute of this name
        return self

    def _in_container(self, values: Floats, names: NDArray[np.object_]) -> Any:
        sklearn = sys.modules.get("sklearn")
        default = "default" if sklearn is None else sklearn.get_config()["transform_output"]
        container = getattr(self, "_sklearn_output_config", {}).get("transform", default)
        if container == "default":
            return values
        try:
            frame = import_module(container).DataFrame
        except ImportError:
            raise RfpcaError(
                f"the output is set to {container}, which is missing", f"Run: pip install {container}"
            ) from None
        return frame(values, columns=names) if container == "pandas" else frame(values, list(names), orient="row")

    def __repr__(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        changed = [
            f"{key}={value!r}" for key, value in self.get_params().items() if repr(value) != repr(defaults[key].default)
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        return Tags(
            estimator_type="outlier_detector",
            target_tags=TargetTags(required=False),
            transformer_tags=TransformerTags(),
            input_tags=InputTags(two_d_array=False, three_d_array=True, allow_nan=True),
        )


def not_fitted(*arguments: str) -> RfpcaError:
    """An error that is also scikit-learn's NotFittedError, where that is installed."""
    return _not_fitted_class()(*arguments)


@cache
def _not_fitted_class() -> type[RfpcaError]:
    try:
        from sklearn.exceptions import NotFittedError as Base
    except ImportError:
        Base = AttributeError
    # Pickle cannot find a class that is made here by its name, so it is told to call the function again.
    return type("NotFittedError", (RfpcaError, Base), {"__reduce__": lambda error: (not_fitted, error.args)})
