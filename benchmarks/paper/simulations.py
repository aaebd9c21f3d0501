"""The paper's five experiments on synthetic data."""

import time
from pathlib import Path

import numpy as np
from scipy.stats import multivariate_t

from benchmarks.common import print_table
from benchmarks.paper.methods import METHODS
from rfpca_cli import RFPCA
from tests import textbook
from tests.data import synthetic

PUBLISHED_ERRORS = {
    0: (1.1, 1.1, 1.1, 1.6, 2.7, 2.7),
    2: (2.1, 1.5, 7968.1, 8404.2, 3.6, 8477.5),
    3: (2.5, 2.5, 10645.5, 12397.9, 230.1, 12472.9),
    7: (5.4, 6.7, 19282.9, 26875.4, 1229.7, 26956.6),
    9: (12.8, 9.0, 22755.3, 33322.2, 1735.7, 33406.0),
}
PUBLISHED_TIMES = {
    500: {"RFPCA": "14.2 s, 22", "TPCA": "203.6 s, 42", "FPCA": "52.8 s, 175"},
    2000: {"RFPCA": "39.1 s, 18", "TPCA": "834.3 s, 43", "FPCA": "122.5 s, 125"},
}


def convergence(_: Path, *, quick: bool) -> None:
    rows = []
    for name, factors, limit in [("Data1", synthetic.DATA1, 1000), ("Data2", synthetic.DATA2, 300)][
        : 1 if quick else 2
    ]:
        items = synthetic.draw(np.random.default_rng(0), 500, factors, df=3)
        fits = [RFPCA(plain=True, algorithm=algorithm, max_iter=limit).fit(items) for algorithm in ("px-ecme", "ecme")]
        printed = textbook.fit(items)
        rows.append([name, "PX-ECME as printed", len(printed.history), f"{printed.history[-1]:.1f}"])
        for fit in fits:
            iterations = f"{fit.n_iter_}{'' if fit.converged_ else ', not converged'}"
            rows.append([name, fit.algorithm.upper(), iterations, f"{fit.log_likelihood_:.1f}"])
    print_table("Convergence", ["data", "algorithm", "iterations", "log-likelihood"], rows)


def accuracy(_: Path, *, quick: bool) -> None:
    names = ["RFPCA", "TPCA", "FPCA", "tPCA", "default"]
    rows = []
    for df in (3,) if quick else (3, 30):
        random = np.random.default_rng(df)
        test = synthetic.draw(random, 5000, df=df)
        truth = multivariate_t(shape=np.kron(*synthetic.DATA1), df=df).logpdf(test.reshape(len(test), -1)).mean()
        for count in (100,) if quick else (50, 100, 200, 500, 1000):
            samples = [synthetic.draw(random, count, df=df) for _ in range(1 if quick else 20)]
            means = [np.mean([METHODS[name](items).log_densities(test) for items in samples]) for name in names]
            rows.append([df, count, *(f"{mean:.2f}" for mean in (*means, truth))])
    print_table("Test log-likelihood per item", ["df", "items", *names, "true model"], rows)


def robustness(_: Path, *, quick: bool) -> None:
    truth = np.kron(*synthetic.DATA1[::-1])
    rows = []
    for percent in (3,) if quick else (*PUBLISHED_ERRORS, 25, 40):
        random = np.random.default_rng(percent)
        samples = [
            synthetic.with_outliers(random, synthetic.draw(random, 1000), 10 * percent)
            for _ in range(1 if quick else 10)
        ]
        errors = [np.mean([np.linalg.norm(fit(items).scale - truth) for items in samples]) for fit in METHODS.values()]
        published = [f" ({error})" for error in PUBLISHED_ERRORS.get(percent, ())] + [""] * len(METHODS)
        rows.append([f"{percent}%", *(f"{error:.1f}{note}" for error, note in zip(errors, published, strict=False))])
    print_table("Error of the scale matrix (published in brackets)", ["outliers added", *METHODS], rows)


def weights(_: Path, *, quick: bool) -> None:
    names = ["RFPCA", "tPCA", "default"]
    rows = []
    for low, high in [(100, 110), (100, 102), (100_000, 100_002)][: 1 if quick else 3]:
        random = np.random.default_rng(0)
        items = synthetic.with_outliers(random, synthetic.draw(random, 1000), 50, low, high)
        found = [METHODS[name](items).weights(items) for name in names]
        rows.append([f"U({low}, {high})", *(f"{each[:1000].min():.2g} / {each[1000:].max():.2g}" for each in found)])
    print_table("Lowest normal weight / highest outlier's weight", ["outliers", *names], rows)


def timing(_: Path, *, quick: bool) -> None:
    names = ["RFPCA", "TPCA", "FPCA", "default"]
    rows = []
    for count in (20,) if quick else (200, 500, 2000):
        items = synthetic.timing_set(np.random.default_rng(0), count)
        items = items[:, :10, :10] if quick else items
        published = PUBLISHED_TIMES.get(count, {})
        cells = []
        for name in names:
            start = time.perf_counter()
            iterations = METHODS[name](items).iterations
            note = f" ({published[name]})" if name in published else ""
            cells.append(f"{time.perf_counter() - start:.1f} s, {iterations}{note}")
        rows.append([count, *cells])
    print_table("Time and iterations at 100×100 (published in brackets)", ["items", *names], rows)
