"""What the benchmarks share: their arguments, running the real command, and printing tables."""

import argparse
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.harness import MissingDataError


def main(description: str, sections: Mapping[str, Callable[..., None]]) -> None:
    """Each section takes a scratch folder, and the keyword `quick`. One whose data is missing is skipped."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"default: all of {', '.join(sections)}")
    parser.add_argument("--quick", action="store_true", help="a small run, only to check that it works")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no such section: {', '.join(unknown)}")
    for name in arguments.sections or sections:
        with TemporaryDirectory() as scratch:
            try:
                sections[name](Path(scratch), quick=arguments.quick)
            except MissingDataError as error:
                print_skipped(name, error)


def print_skipped(name: str, error: MissingDataError) -> None:
    print(f"Skipped {name}: {error}\n", flush=True)


def over_seeds(measure: Callable[[Path, int], object], seeds: int, *, quick: bool) -> list:
    """`measure` takes a scratch folder and a seed."""

    def in_scratch(seed: int) -> object:
        with TemporaryDirectory() as scratch:
            return measure(Path(scratch), seed)

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(in_scratch, range(1 if quick else seeds)))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    print(f"### {title}\n", *("| " + " | ".join(map(str, line)) + " |" for line in lines), "", sep="\n", flush=True)
