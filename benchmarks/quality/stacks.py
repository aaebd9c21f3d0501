"""Ordered stacks, with no model and no options: planted faults, telling runs from photographs, and the cost."""

import resource
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import main, print_table
from benchmarks.speed.racing import race
from rfpca_cli import screen
from tests.data import datasets, stacks
from tests.harness import RFPCA, column, rfpca
from tests.launcher import launch

PROTOCOL = {"single faults": stacks.single_faults, "a dead module": stacks.dead_module}
HARDER = {
    "2 to 5 in a row": stacks.bursts,
    "first and last": stacks.bad_ends,
    "dead to the end": partial(stacks.dead_module, start=0.4, stop=1),
    "dead at first": partial(stacks.dead_module, start=0, stop=0.2),
    "half the gain": stacks.gain_jump,
}
STANDARD = {name: partial(stacks.real, name) for name in stacks.REAL} | stacks.SIMULATED


def scores_of(scratch: Path, frames: np.ndarray) -> np.ndarray:
    np.save(scratch / "frames.npy", frames)
    return column(rfpca("score", scratch / "frames.npy"), "score")


def table(
    title: str, scratch: Path, makers: Mapping[str, Callable], faults: Mapping[str, Callable], seeds: int
) -> None:
    figures = {}
    for name, make in makers.items():
        frames = make()
        repeats = stacks.ULTRASOUND_REPEATS if name == "ultrasound" else []
        normal = np.delete(scores_of(scratch, frames), repeats)
        figures[name] = [np.median(normal), np.mean(normal > 2)]
        for plant in faults.values():
            rates = []
            for seed in range(seeds):
                spoilt, bad = plant(frames, seed)
                flagged = scores_of(scratch, spoilt) > 2
                rates.append([flagged[bad].mean(), np.delete(flagged, [*bad, *repeats]).mean()])
            figures[name] += np.mean(rates, axis=0).tolist()
    figures["mean"] = np.mean(list(figures.values()), axis=0).tolist()
    rows = [
        [name, f"{median:.2f}", f"{alarms:.1%}", *map("{:.2f} / {:.1%}".format, rest[::2], rest[1::2])]
        for name, (median, alarms, *rest) in figures.items()
    ]
    print_table(f"{title}: recall / false alarms", ["stack", "median score", "no faults", *faults], rows)


def planted(scratch: Path, *, quick: bool) -> None:
    table("Stacks", scratch, {"spheres": stacks.spheres} if quick else STANDARD, PROTOCOL, seeds=1 if quick else 3)


def harder(scratch: Path, *, quick: bool) -> None:
    small = {"spheres": partial(stacks.spheres, 60, 64)}
    table("Harder faults", scratch, small if quick else STANDARD, HARDER, seeds=1)
    if not quick:
        table("Further simulated stacks", scratch, stacks.FURTHER, PROTOCOL, seeds=1)


def verdicts(_: Path, *, quick: bool) -> None:
    """`ultrasound` is left out, since it has faults of its own."""
    rows = []
    for name in ("spheres",) if quick else (name for name in STANDARD if name != "ultrasound"):
        frames = STANDARD[name]()
        spoilt = [stacks.with_faults(frames, {len(frames) // 3: fault})[0] for fault in range(1 if quick else 6)]
        found = [screen(each).summary.verdict for each in spoilt]
        rows.append([name, screen(frames).summary.verdict, f"{found.count('faults')} of {len(found)}"])
    print_table("Verdicts", ["stack", "with no faults", "`faults`, with one bad frame"], rows)


def choice(scratch: Path, *, quick: bool) -> None:
    def is_a_run(path: Path) -> bool:
        done = launch(["fit", str(path), "--output", str(scratch / "model"), "--max-iter", "1", "--align", "off"])
        assert done.returncode == 0, done.stderr
        return b"frames of a run" in done.stderr

    sets = ("figurine",) if quick else datasets.PHOTO_SETS
    folders = [datasets.shared(f"photos/{name}/{part}") for name in sets for part in ("train", "test")]
    print_table("Photographs", ["folders", "taken for a run"], [[len(folders), sum(map(is_a_run, folders))]])


def speed(scratch: Path, *, quick: bool) -> None:
    """The frames are noisy copies of one scene, with a dark one in the middle."""
    rows = []
    for count, side in ((100, 32),) if quick else ((1000, 64), (10_000, 64), (30, 1024), (300, 1024)):
        frames = np.lib.format.open_memmap(scratch / "a.npy", "w+", np.uint16, (count, side, side))
        rates = stacks.scene(0, side)
        for at, frame in enumerate(frames):
            frame[:] = stacks.counted(rates / (2 if at == count // 2 else 1), seed=at)
        frames.flush()
        figures = []
        for order in ("auto", "off"):
            options = ["--order", order, "--memory", "128M", "--jobs", 1, "--output", scratch / "rows.csv"]
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            [(_, peak)] = race([[*RFPCA, "detect", scratch / "a.npy", *options]], rounds=1)
            figures += [sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, peak]
            assert column((scratch / "rows.csv").read_text(), "index")[0] == count // 2
        seconds, peak, without, peak_without = figures
        rows.append([f"{count:,} of {side}×{side}", f"{seconds:.1f}", f"{seconds / without:.2f}", f"{peak:.0f}"])
        rows[-1].append(f"{peak_without:.0f}")
    header = ["frames", "CPU seconds", "to those of `--order off`", "peak MiB", "with `--order off`"]
    print_table("`detect` under `--memory 128M`", header, rows)


if __name__ == "__main__":
    main(__doc__, {section.__name__: section for section in (planted, harder, verdicts, choice, speed)})
