"""Every command in the manual is run. The README's set-up commands are run by .ci/run."""

import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

import h5py
import numpy as np
import pytest
from huggingface_hub.constants import HF_HOME
from PIL import Image

from rfpca_cli import RFPCA, read_items, read_runs, screen
from rfpca_cli.detection.views import ensemble
from rfpca_cli.detection.views.ensemble import VIEWS
from tests.cluster import local_cluster
from tests.data import scenes
from tests.support import ROOT, SAMPLES, command, rfpca, write_folder, write_npy

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = ("recipes.md", "results.md", "python-api.md")


def blocks(page, languages):
    return re.findall(rf"^```({languages})\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def shell(script, **variables):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path, "HOME": os.getcwd(), "HF_HOME": HF_HOME, **variables}
    done = subprocess.run(["bash", "-eo", "pipefail", "-c", script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, f"{script}\n{done.stderr}"
    return done.stdout


def cron_job(line):
    """A script that prints what cron would mail."""
    return f"{{ {line.split(maxsplit=5)[-1].strip()} || true; }} 2>&1"


def examples(page):
    """A page's code blocks, but for the set-up commands and the benchmarks, which have tests of their own."""
    every = blocks(page, "sh|cron|python")
    return [(language, code) for language, code in every if "pip install" not in code and "-m benchmarks" not in code]


def test_ci_runs_every_set_up_command_of_the_manual():
    set_up = [code for page in PAGES for _, code in blocks(page, "sh") if "pip install" in code]
    chosen_by = re.findall(r'\$\(readme_command "?([^")]+)"?\)', (ROOT / ".ci/run").read_text())
    readme = (ROOT / "README.md").read_text()
    run_by_ci = [re.search(rf"^python3 -m venv .*{words}.*\n", readme, re.MULTILINE)[0] for words in chosen_by]
    assert sorted(set_up) == sorted(run_by_ci)


def page_case(page):
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] if page.name in SLOW_PAGES else [])


@pytest.mark.parametrize("page", [page_case(page) for page in PAGES if examples(page)])
def test_the_commands_of_a_page_run_in_order(tmp_path, page):
    shutil.copytree(SAMPLES, "sample_data")
    for language, code in examples(page):
        if "inotifywait" in code and not shutil.which("inotifywait"):
            pytest.skip("inotifywait is not installed")
        with ExitStack() as cleanup:
            address = cleanup.enter_context(local_cluster(tmp_path, 1)).address if "$SCHEDULER" in code else ""
            Path("snippet.py").write_text(code)
            script = {"sh": code, "cron": cron_job(code), "python": "python snippet.py"}[language]
            printed = shell(script, SCHEDULER=address)
        assert language != "cron" or re.search(r"verdict: faults; wrote (nights/\S+).csv and \1.html", printed)
        assert "inotifywait" not in code or "incoming/part034.png,0," in printed
    if page.name == "recipes.md":
        assert {"part009.png", "part034.png", "part058.png"} <= set(os.listdir("rejects"))


def recipe(holding):
    return next(code for _, code in blocks(ROOT / "docs/recipes.md", "sh|cron") if holding in code)


def test_moving_flagged_files_keeps_those_that_share_a_name(grey_model):
    shutil.copy(grey_model, "parts.rfpca")
    for folder, level in (("tonight/a", 0), ("tonight/b", 255), ("rejects", 7)):
        write_folder(Path(folder), np.full((1, 24, 20), level, np.uint8))
    shell(recipe("xargs"))
    assert sorted(Image.open(path).getpixel((0, 0)) for path in Path("rejects").iterdir()) == [0, 7, 255]


@pytest.mark.slow
def test_over_a_fortnight_the_cron_recipe_mails_only_when_someone_should_look():
    job, camera = cron_job(recipe("--exit-verdict")), Path("camera")
    frames = scenes.shake_and_flicker(np.random.default_rng(0), 150 + 14 * 60)
    rfpca("fit", write_npy("reference.npy", frames[:150]), "--clean", "-o", "parts.rfpca")
    camera.mkdir()
    os.mkdir("nights")
    random, mails = np.random.default_rng(1), {}
    for night, batch in enumerate(np.split(frames[150:].astype(float), 14)):
        if night == 3:
            batch[::10, 28:33, 30:35] = 255
        if night >= 8:  # the camera grows noisier, and is steady on the nights that the new model learns from
            batch += random.normal(0, 0.375 * (min(night, 11) - 7), batch.shape)
        if night != 5:
            write_folder(camera / f"night{night}", np.clip(batch, 0, 255).round().astype(np.uint8))
        if night == 6:  # the run is killed while it waits to write its report
            os.mkfifo("killed.html")
            words = shlex.split(recipe("--exit-verdict").split("; rfpca ")[1].replace("$n", "killed"))
            with subprocess.Popen(command(*words)) as process:
                while process.poll() is None and not os.path.exists("killed.csv"):
                    time.sleep(0.01)
                process.kill()
            continue
        if night == 13:
            rfpca("fit", "camera/night12", "camera/night11", "--like", "parts.rfpca", "-o", "parts.rfpca")
        mails[night] = shell(f'date() {{ command date -d "{night} days" "$@"; }}; {job}')

    runs = dict(zip(mails, read_runs("parts.db"), strict=True))
    assert [runs[night].verdict for night in (3, 5, 12, 13)] == ["faults", "empty", "changed", "normal"]
    assert not any(mails[night] for night in (0, 1, 2, 4, 5, 7, 8, 13))
    assert ("verdict: faults" in mails[3], "noisier" in mails[12]) == (True, True)
    assert runs[7].items == 120
    assert "Verdict: faults" in Path(re.search(r"nights/\S+html", mails[3])[0]).read_text()
    assert sorted(row.source for row in read_items("parts.db")) == sorted(map(str, camera.glob("*/*")))
    Path("parts.rfpca").unlink()
    assert shell(job).startswith("error: cannot read the model")


def test_the_examples_in_the_help_run():
    shutil.copytree(SAMPLES, "sample_data")
    commands = re.findall(
        r"^ +(rfpca \w+ (?:sample_data|parts).*)$", (ROOT / "docs/commands.md").read_text(), re.MULTILINE
    )
    assert len(commands) == 6
    shell("\n".join(sorted(commands, key=lambda example: " fit " not in example)))


def test_the_readme_shows_the_real_output():
    """Of the planted faults. Whether chance adds a false alarm is no part of it."""
    planted = (SAMPLES / "planted.csv").read_text()

    def parsed(text):
        """The lines without their decimals, the weights and the scores. Each is in the order of the files' names."""
        lines = sorted(line.split() for line in re.sub(r"(?m)^\d+ of", "", text).splitlines())
        rows = [line for line in lines if line[0].endswith(".png") and line[0].split("/", 1)[1] in planted]
        words = [line for line in lines if not line[0].endswith(".png")] + [row[:2] + row[4:] for row in rows]
        return words, [float(row[2]) for row in rows], [float(row[3]) for row in rows]

    done = rfpca("detect", "sample_data/parts", "--format", "table", cwd=ROOT)
    words, weights, scores = parsed(done.out + done.err)
    shown_words, shown_weights, shown_scores = parsed(blocks(ROOT / "README.md", "text")[0][1])
    assert words == shown_words
    assert len(scores) == 7
    assert weights == pytest.approx(shown_weights, rel=0.01)
    assert scores == pytest.approx(shown_scores, abs=0.25)


def test_the_command_reference_is_current():
    generator = runpy.run_path(str(ROOT / "docs" / "make_commands.py"))
    assert generator["PAGE"].read_text() == generator["page"]()


def test_every_reason_is_explained():
    reasons = {reason for view in VIEWS.values() for reason in view.reasons}
    assert all(f"`{reason}`" in (ROOT / "docs" / "results.md").read_text() for reason in reasons)


def test_the_example_view_needs_only_its_entry_in_the_registry(monkeypatch):
    shutil.copy(ROOT / "docs/example_view.py", "peak.py")
    monkeypatch.syspath_prepend(".")
    peak = import_module("peak").Peak
    monkeypatch.setitem(VIEWS, "peak", peak)
    monkeypatch.setattr(ensemble, "VIEWS", {"peak": peak} | VIEWS)
    items = np.random.default_rng(0).normal(size=(301, 60, 8))
    items[300, 41, 3] = 8
    RFPCA(clean=True).fit(items[:300]).save("model")
    np.save("odd.npy", items[300:])

    (row,) = screen("odd.npy", "model")
    assert (row.outlier, row.reason, row.place) == (True, "spot", (41, 3))
    with h5py.File("model") as model:
        learnt = json.loads(model.attrs["detector"])["ensemble"]["views"]["peak"]
    assert learnt["usual"] == pytest.approx(3.2, abs=0.2)  # the median of the largest of 480 normal magnitudes


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#:]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in (page.parent / target).read_text().lower()


def test_the_sample_data_is_what_its_script_makes(tmp_path):
    subprocess.run([sys.executable, SAMPLES / "make.py", tmp_path], check=True)
    assert (tmp_path / "planted.csv").read_text() == (SAMPLES / "planted.csv").read_text()
    assert np.load(tmp_path / "sensors.npy") == pytest.approx(np.load(SAMPLES / "sensors.npy"), rel=1e-5)
    made, kept = (np.asarray(Image.open(folder / "parts/part034.png"), int) for folder in (tmp_path, SAMPLES))
    assert np.abs(made - kept).max() <= 1
    assert sum(path.stat().st_size for path in SAMPLES.rglob("*") if "__pycache__" not in path.parts) < 2_200_000
