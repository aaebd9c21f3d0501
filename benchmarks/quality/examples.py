"""What examples of faults add, on real photographs and recordings.

A model is fitted with --clean on up to 150 references, and learns from some random faults. Only the other test items
count. The recall is the mean of those at which 4%, 2% and 0.5% of the good test items are flagged.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.common import main, print_table
from rfpca_cli import RFPCA, RfpcaWarning, screen
from rfpca_cli.api.arguments import any_catalog
from rfpca_cli.detection.building.examples import with_examples
from rfpca_cli.detection.building.fit import fit_model
from rfpca_cli.detection.model import Model
from rfpca_cli.jobs.opening import Opener
from rfpca_cli.listener import Listener
from rfpca_cli.network.transformer import Transformer
from tests.data import datasets, trials
from tests.data.trials import FAULTY, NORMAL, Batch, Trial
from tests.harness import auroc

REFERENCES, MOST_TESTED = 150, 300
COUNTS = (1, 3, 10)
DRAWS = 3
RATES = (0.04, 0.02, 0.005)

Teacher = Callable[[Batch], Model]


def _fitted(reference: Batch, *, pretrained: bool = False) -> tuple[Model, Teacher]:
    """A model without examples, and a function that teaches it some as `fit --faulty` would, with no second fit."""
    opener = Opener.of({"clean": True, "pretrained": pretrained, "jobs": 1}, Listener())
    with opener.run(any_catalog(opener, reference, "reference", "X")) as run:
        model = fit_model(run, opener.fitting, for_new_items=True)
    opener = replace(opener, model=model)

    def taught(examples: Batch) -> Model:
        with opener.run(any_catalog(opener, examples, "faulty", "X")) as examples_run:
            return with_examples(examples_run, model, run.cache)

    return model, taught


def _scores(model: Model, batch: Batch) -> np.ndarray:
    return np.array([row.score for row in screen(batch, RFPCA(n_jobs=1)._adopt(model), threshold=1e9)])


def _figures(good: np.ndarray, faulty: np.ndarray) -> np.ndarray:
    recall = np.mean([np.mean(faulty > np.quantile(good, 1 - rate)) for rate in RATES])
    return np.array([auroc(good, faulty), recall, np.mean(faulty > 2), np.mean(good > 2)])


def _measure(trial: Trial, *, quick: bool, pretrained: bool = False) -> np.ndarray:
    """The figures with no examples; and for each count, those plus the mean gain on the same test items."""
    random = np.random.default_rng(0)
    reference = trials.shuffled(trial.reference, random)[: 12 if quick else REFERENCES]
    good, faulty = (
        trials.shuffled(trial.batches[key], random)[: 12 if quick else MOST_TESTED] for key in (NORMAL, FAULTY)
    )
    model, taught = _fitted(reference, pretrained=pretrained)
    plain_good, plain_faulty = _scores(model, good), _scores(model, faulty)
    gains = np.zeros((1 + len(COUNTS), 4))
    draws = 1 if quick else DRAWS
    for _ in range(draws):
        order = random.permutation(len(faulty))
        for row, count in enumerate(COUNTS, 1):
            chosen, rest = order[:count], order[count:]
            model = taught(faulty[chosen] if isinstance(faulty, np.ndarray) else [faulty[at] for at in chosen])
            gains[row] += _figures(_scores(model, good), _scores(model, faulty)[rest])
            gains[row] -= _figures(plain_good, plain_faulty[rest])
    return np.clip(_figures(plain_good, plain_faulty) + gains / draws, 0, 1)


def _print(title: str, figures: dict[str, np.ndarray]) -> None:
    figures["mean"] = np.mean(list(figures.values()), axis=0)
    rows = [
        [name, *("{:.3f} / {:.2f} / {:.0%} / {:.1%}".format(*each) for each in own)] for name, own in figures.items()
    ]
    header = ["", "no examples", *map(str, COUNTS)]
    print_table(f"{title}: AUROC / recall / found at 2 / false alarms at 2", header, rows)


def photos(_: Path, *, quick: bool) -> None:
    names = ("figurine",) if quick else datasets.PHOTO_SETS
    _print("Photographs", {name: _measure(trials.labelled(name), quick=quick) for name in names})


def pretrained(_: Path, *, quick: bool) -> None:
    run_network, remembered = Transformer.__call__, {}

    def once(network: Transformer, picture: np.ndarray, layers: tuple[int, ...]) -> np.ndarray:
        if (key := hash(picture.tobytes())) not in remembered:
            remembered[key] = run_network(network, picture, layers)
        return remembered[key].copy()

    figures = {}
    with mock.patch.object(Transformer, "__call__", once):
        for name in ("figurine",) if quick else datasets.PHOTO_SETS:
            figures[name] = _measure(trials.labelled(name), quick=quick, pretrained=True)
            remembered.clear()
    _print("Photographs, --pretrained", figures)


def recordings(_: Path, *, quick: bool) -> None:
    sets = {name: trials.labelled(name) for name in (("wafer",) if quick else ("tightening", *datasets.SIGNAL_SETS))}
    sets |= {f"hydraulic, {part}": trials.hydraulic(part, 0) for part in (() if quick else datasets.BEST_STATES)}
    _print("Recordings", {name: _measure(trial, quick=quick) for name, trial in sets.items()})


def speed(_: Path, *, quick: bool) -> None:
    """Items in memory, so that no reading hides the cost."""
    rows = []
    for shape, count in (((128, 128), 300), ((32, 32), 3000), ((60, 8), 6000)):
        items = np.random.default_rng(0).standard_normal((REFERENCES + (10 if quick else count), *shape), np.float32)
        model, taught = _fitted(items[:REFERENCES])
        models, seconds = (model, taught(items[-10:] + 1)), np.full(2, np.inf)
        for at in (0, 1) * (1 if quick else 5):
            start = time.process_time()
            scores = _scores(models[at], items[REFERENCES:])
            seconds[at] = min(seconds[at], time.process_time() - start)
        rows.append(["{}×{}".format(*shape), f"{seconds[1] / seconds[0]:.2f}", f"{np.mean(scores > 2):.1%}"])
    print_table("Scoring with ten examples", ["items", "CPU time, to that with none", "false alarms"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", RfpcaWarning)  # that a batch of faults scores high
    main(__doc__, {section.__name__: section for section in (photos, pretrained, recordings, speed)})
