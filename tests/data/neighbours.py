"""Nearest-neighbour classification of public data, after `rfpca project`."""

import re
import subprocess
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from tests.data import datasets
from tests.harness import RFPCA

Split = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # training items, their labels, and the same for the test


def faces_split() -> Split:
    """Five pictures of each person to train on."""
    pictures, people = datasets.faces()
    random = np.random.default_rng(0)
    train = np.concatenate([random.permutation(np.flatnonzero(people == each))[:5] for each in np.unique(people)])
    return pictures[train], people[train], np.delete(pictures, train, axis=0), np.delete(people, train)


def auslan_split() -> Split:
    data = datasets.auslan()
    return data["train"], data["train_label"].ravel(), data["test"], data["test_label"].ravel()


def neighbour_error(scratch: Path, split: Split, options: list) -> tuple[float, str, str]:
    """The share of the test items that are misclassified; the rank; and the share of the variance that is kept."""
    train, labels, test, truth = split
    np.save(scratch / "train.npy", train)
    np.save(scratch / "all.npy", np.concatenate([train, test]))
    subprocess.run([*RFPCA, "fit", "train.npy", "-o", "model"], cwd=scratch, check=True, capture_output=True)
    command = [*RFPCA, "project", "all.npy", "-m", "model", "-o", "z.npy", *map(str, options)]
    said = subprocess.run(command, cwd=scratch, check=True, capture_output=True, text=True).stderr
    known, new = np.split(np.load(scratch / "z.npy").reshape(len(train) + len(test), -1), [len(train)])
    return np.mean(labels[cdist(new, known).argmin(axis=1)] != truth), *re.findall(r"to (\S+), keeping (\S+)", said)[0]
