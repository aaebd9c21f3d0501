"""The trials on which every change to the detector is judged, in groups whose figures are averaged."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

from tests.data import datasets, faults, scenes, trials
from tests.data.trials import Trial

ALIKE_FAULTS = ("inverted", "upside down", "scratch")


class Case(NamedTuple):
    group: str
    name: str
    seed: int
    make: Callable[[], Trial]
    clean: bool


def other_shares() -> Iterator[Case]:
    """Mixed folders with fewer and more faults than the usual 8%."""
    for share, name in product((0, 0.02, 0.15), (*datasets.PHOTO_SETS, "tightening", *datasets.SIGNAL_SETS)):
        group = f"{share:.0%} faulty {'photographs' if name in datasets.PHOTO_SETS else 'recordings'}"
        yield Case(group, name, 0, partial(trials.mixed, name, 0, share), clean=False)


def cases(scratch: Path) -> Iterator[Case]:
    """Synthetic files are written into `scratch`."""

    def seeded(group: str, name: str, make: Callable[[int], Trial], seeds: int, *, clean: bool = True) -> list[Case]:
        return [Case(group, name, seed, partial(make, seed), clean) for seed in range(seeds)]

    for name in (*datasets.PHOTO_SETS, "tightening", *datasets.SIGNAL_SETS):
        group = "photographs" if name in datasets.PHOTO_SETS else "recordings"
        yield Case(group, name, 0, partial(trials.labelled, name), clean=True)
        yield from seeded(f"mixed {group}", name, partial(trials.mixed, name), 3, clean=False)
    for part in datasets.BEST_STATES:
        yield from seeded("recordings", f"hydraulic, {part}", partial(trials.hydraulic, part), 2)
    for kind in ("mono", "poly"):
        yield from seeded("other pictures", f"cells, {kind}", partial(trials.cells, kind), 1)
    yield from seeded("other pictures", "Fashion-MNIST", trials.fashion, 5)
    yield from seeded("planted faults", "faces", trials.faces, 2)
    yield from seeded("planted faults", "AUSLAN", trials.recordings, 1)
    for seed in range(2):
        make = partial(trials.planted_cycles, scratch / f"{seed}", seed)
        yield Case("planted faults", "cycles", seed, make, clean=True)
    mixes = {"standard": [*faults.STANDARD], "further": [*faults.FURTHER]}
    for name, kinds in (mixes | {name: [name] for name in ALIKE_FAULTS}).items():
        yield from seeded("mixed faces", name, partial(trials.mixed_faces, kinds), 2, clean=False)
    for name, make in {
        "the paper's faces": trials.papers_faces,
        "30 of 300 inverted": partial(trials.spoilt_faces, "inverted", 270, 30),
        "a wandering focus": partial(trials.fixed_camera, scenes.focus),
    }.items():
        yield from seeded("selection", name, make, 4, clean=False)
