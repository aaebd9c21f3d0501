"""Whatever the items and the options, a fit ends in a model or in a clear error."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rfpca_cli import RFPCA, RfpcaError, screen
from tests.data import datasets
from tests.detection.test_reduced import curves
from tests.support import public

CONTENTS = {
    "noise": lambda random, shape: random.normal(size=shape),
    "smooth": lambda random, shape: random.normal(size=shape).cumsum(axis=1).cumsum(axis=2),
    "bytes": lambda random, shape: random.integers(100, 104, shape, np.uint8),
    "sparse": lambda random, shape: random.random(shape) < 0.02,
    "gaps": lambda random, shape: np.where(random.random(shape) < 0.02, np.nan, random.normal(size=shape)),
    "one pattern": lambda random, shape: (
        random.normal(size=(shape[0], *[1] * (len(shape) - 1))) * random.random(shape[1:])
    ),
    "two groups": lambda random, shape: (random.normal(size=shape).T + 1e3 * (np.arange(shape[0]) % 2)).T,
}
OPTIONS = {
    "clean": st.booleans(),
    "plain": st.booleans(),
    "df": st.sampled_from([1, np.inf]),
    "align": st.sampled_from(["on", "off"]),
    "signal": st.sampled_from(["curve", "spectrum"]),
    "size": st.sampled_from([(1, 1), (5, 40)]),
    "kinds": st.just("off"),
    "tile": st.just(16),
}


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.sampled_from([4, 5, 6, 11, 30]),
    st.sampled_from([(1, 1), (1, 7), (2, 2), (150, 1), (300, 3), (3, 130), (17, 16), (33, 40), (16, 20, 3), (16, 300)]),
    st.sampled_from(list(CONTENTS)),
    st.lists(st.sampled_from(list(OPTIONS)), max_size=2).flatmap(
        lambda names: st.fixed_dictionaries({name: OPTIONS[name] for name in names})
    ),
)
def test_every_fit_ends_in_a_model_or_a_clear_error(count, shape, content, options):
    items = CONTENTS[content](np.random.default_rng(count), (count, *shape))
    try:
        rows = screen(items, RFPCA(max_iter=30, **options))
    except RfpcaError as error:
        assert error.cause and error.remedy  # noqa: PT017, PT018
    else:
        assert all(row.reason == "incomplete" or np.isfinite(row.score) for row in rows)


def test_small_fits_stop_early():
    for count in (5, 8, 20, 29, 30):
        model = RFPCA()
        model.fit_transform(curves(count, count))
        assert (model.converged_, model.n_iter_ < 300) == (True, True)


def test_a_few_long_strips_of_real_fabric():
    assert len(screen(public(datasets.photos, "fabric")[0][:30], RFPCA(clean=True))) == 30
