"""Each benchmark that the manual names is run as a command, with --quick, and its tables are read."""

import os
import re
import subprocess
import sys
from importlib import metadata
from typing import NamedTuple

import pytest

from tests.data import datasets
from tests.support import ROOT


class Figure(NamedTuple):
    """The range of the first number in a column of a table. A percentage counts as so many units."""

    title: str  # words of the table's title
    column: str
    low: float
    high: float


# One figure of each section. A quick run has few items, so the ranges are wide, and those of times are widest.
FIGURES = {
    "paper": {
        "convergence": Figure("Convergence", "log-likelihood", -29_710, -29_690),
        "accuracy": Figure("Test log-likelihood", "RFPCA", -62, -60),
        "robustness": Figure("Error of the scale", "RFPCA", 1.5, 4),
        "weights": Figure("Lowest normal weight", "RFPCA", 0.4, 1),
        "timing": Figure("Time and iterations", "TPCA", 0, 300),
        "signs": Figure("AUSLAN error", "clean", 2, 12),
        "faces": Figure("ORL faces error", "clean", 2, 12),
        "options": Figure("Nearest-neighbour error", "error", 20, 60),
    },
    "quality": {
        "photos": Figure("Photographs", "AUROC", 0.75, 1),
        "conditions": Figure("changed conditions", "light ×0.5", 90, 100),
        "accepted": Figure("after accepting", "later", 0, 10),
        "detection": Figure("Detection", "flagged", 90, 100),
        "mixed": Figure("No model", "AUROC", 0.95, 1),
        "robustness": Figure("Robustness", "share", 90, 100),
        "breakdown": Figure("Breakdown", "mean error", 0.5, 2),
        "places": Figure("The place of a fault", "right", 60, 100),
    },
    "quality.kinds": {
        "products": Figure("of each product", "kinds", 2, 2),
        "sets": Figure("With --clean", "AUROC / found / false alarms", 0.75, 1),
        "fabric": Figure("Good fabric", "kinds", 0, 50),
        "flight": Figure("broken propeller", "median score", 1, 20),
        "misfiled": Figure("Misfiled", "AUROC", 0.8, 1),
        "variants": Figure("Variants", "others flagged", 90, 100),
        "reasons": Figure("other than", "good, darker", 0, 3),
        "speed": Figure("Time, over", "fit", 0.1, 20),
    },
    "quality.pretrained": {
        "features": Figure("Largest difference", "patches", 24, 24),
        "forward": Figure("One picture", "ms", 1, 20_000),
        "photos": Figure("Photographs", "model, MB", 1, 100),
        "accepted": Figure("after accepting", "the 20", 0, 0),
        "patchcore": Figure("Beside PatchCore", "AUROC", 0.5, 1),
    },
    "quality.recordings": {
        "labelled": Figure("Recordings", "AUROC", 0.99, 1),
        "skab": Figure("SKAB", "F1", 0.6, 1),
        "planted": Figure("Planted faults", "flagged", 100, 100),
        "gaps": Figure("lack a sensor", "false alarms", 0, 20),
        "speed": Figure("beside pandas", "files", 20, 20),
        "sound": Figure("Sound in windows", "peak MiB", 30, 1000),
    },
    "quality.stacks": {
        "planted": Figure("Stacks", "single faults", 0.9, 1),
        "harder": Figure("Harder faults", "dead to the end", 0.9, 1),
        "choice": Figure("Photographs", "taken for a run", 0, 0),
        "speed": Figure("--memory 128M", "to those of `--order off`", 0.1, 5),
    },
    "quality.examples": {
        "photos": Figure("Photographs: AUROC", "10", 0.75, 1),
        "pretrained": Figure("--pretrained: AUROC", "10", 0.75, 1),
        "recordings": Figure("Recordings: AUROC", "10", 0.75, 1),
        "speed": Figure("ten examples", "CPU time, to that with none", 0.1, 20),
    },
    "quality.false_alarms": {"matrix normal": Figure("stated 1%", "400, `--clean`", 0.3, 2)},
    "quality.verdicts": {
        "nights": Figure("Nights of 60", "alarms", 0, 1),
        "folders": Figure("Folders with no model", "found", 30, 40),
        "faulty": Figure("Real batches", "flagged", 0, 1),
        "discoveries": Figure("20 spots", "found", 18, 20),
    },
    "quality.small_defects": {
        "tiles": Figure("dots of 4 pixels", "default: placed", 2, 2),
        "maps": Figure("Heat maps", "pixel AUROC", 0.8, 1),
    },
    "quality.choices": {
        "size": Figure("Working size", "AUROC, mono cells", 0.5, 1),
        "colour": Figure("Colour", "third factor", -4.5, -3),
    },
    "quality.ablation": {"cycles": Figure("Ablation", "AUROC", 0.95, 1)},
    "speed": {
        "fit": Figure("Fitting 2,010", "log-likelihood", -1e6, -1e5),
        "passes": Figure("One iteration", "float32 peak", 1, 100_000),
        "images": Figure("solar cells", "peak MiB", 5, 500),
        "photographs": Figure("Photographs", "ratio", 0.02, 50),
        "stages": Figure("one thread's time", "detecting", 1, 99),
        "release": Figure("earlier release", "ratio", 0.02, 50),
        "memory": Figure("--memory 256M", "peak MiB", 30, 400),
        "gaps": Figure("Masks and gaps", "fit", 1, 1),
        "dask": Figure("fit included", "weights differ by", 0, 1e-3),
    },
    "speed.features": {"features": Figure("Each feature", "to the plain job", 1, 1)},
    "speed.history": {"history": Figure("new items after", "bytes per item", 50, 1000)},
}
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"


def run(benchmark, *sections, **variables):
    command = [sys.executable, "-m", f"benchmarks.{benchmark}", "--quick", *sections]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def skipped_in(printed):
    """The reason for each section that was skipped."""
    return dict(re.findall(r"^Skipped (.+?): (.+)$", printed, re.MULTILINE))


def tables_in(printed):
    """Each table's title, and its header and rows as lists of cells."""
    for title, body in re.findall(r"^### (.+)\n\n((?:\|.*\n)+)", printed, re.MULTILINE):
        header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in body.splitlines())
        yield title, header, rows


def is_really_missing(reason):
    folders = {"RFPCA_SHARED": datasets.SHARED, "RFPCA_REFERENCE": datasets.REFERENCE}
    if found := re.fullmatch(r"set (\w+) to a folder that holds (\S+)", reason):
        return not (folders[found[1]] / found[2]).exists()
    if found := re.fullmatch(r"set (RFPCA_PEER_PYTHON|RFPCA_EARLIER) to .*", reason):
        return found[1] not in os.environ
    if found := re.fullmatch(r"run: pip install (?:--no-deps )?(\S+)", reason):
        return not list(metadata.distributions(name=found[1]))
    return reason == "run: apt-get install dataset-fashion-mnist" and not datasets.FASHION.exists()


def check_cells(header, rows):
    for row in rows:
        for name, cell in zip(header, row, strict=True):
            assert not re.search(r"\b(nan|inf)\b", cell), f"{name}: {cell}"
            if name == "AUROC":
                assert abs(float(cell)) <= 1  # an ablation gives changes too


def check_output(benchmark, printed):
    skipped = skipped_in(printed)
    for reason in skipped.values():
        assert is_really_missing(reason), reason
    tables = list(tables_in(printed))
    for _, header, rows in tables:
        check_cells(header, rows)
    for section, figure in FIGURES[benchmark].items():
        if section not in skipped:
            header, rows = next((header, rows) for title, header, rows in tables if figure.title in title)
            value = float(re.search(NUMBER, rows[0][header.index(figure.column)])[0])
            assert figure.low <= value <= figure.high, section


def test_every_benchmark_of_the_manual_has_its_figures():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    assert set(re.findall(r"^python -m benchmarks\.(\S+)$", manual, re.MULTILINE)) == FIGURES.keys()


@pytest.mark.slow
@pytest.mark.parametrize("benchmark", FIGURES)
def test_each_benchmark_gives_sensible_figures(benchmark):
    check_output(benchmark, run(benchmark))


def test_a_benchmark_names_its_missing_data_and_goes_on(tmp_path):
    printed = run("quality", "photos", "breakdown", RFPCA_SHARED=str(tmp_path))
    assert skipped_in(printed) == {"photos": "set RFPCA_SHARED to a folder that holds photos/figurine"}
    assert [title for title, _, _ in tables_in(printed)] == ["Breakdown"]
