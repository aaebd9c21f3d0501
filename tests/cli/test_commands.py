import json
import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest

from rfpca_cli import RFPCA
from tests.support import command, pictures, refused, rfpca, write_folder, write_npy

HEADER = "source,index,weight,score,outlier,reason\n"


@pytest.fixture
def batch(grey_model):
    """Arguments for 20 items, of which 3 and 11 are odd."""
    items = pictures(20, seed=2)
    items[3], items[11, 5:10, 5:10] = np.random.default_rng(0).integers(0, 256, (24, 20)), 255
    np.save("batch.npy", items)
    return "batch.npy", "-m", grey_model


def test_score_and_detect(batch):
    scored, detected = rfpca("score", *batch), rfpca("detect", *batch)
    assert scored.out.startswith(HEADER)
    assert scored.column("index").tolist() == list(range(20))
    assert (
        [bool(row["reason"]) for row in scored.rows]
        == list(scored.column("score") > 2)
        == list(scored.column("outlier"))
    )
    assert detected.rows == [scored.rows[3], scored.rows[11]]
    assert scored.err == detected.err == "2 of 20 flagged; about 0.5 expected by chance; verdict: faults\n"


def test_the_three_rules(batch):
    by_score, by_rate = rfpca("score", *batch, "--threshold", 1), rfpca("score", *batch, "--false-alarms", 0.1)
    by_weight = rfpca("score", *batch, "--weight-below", 0.99)
    assert by_score.out == by_rate.out
    assert list(by_score.column("outlier")) == list(by_score.column("score") > 1)
    assert list(by_weight.column("outlier")) == list(by_weight.column("weight") < 0.99)


def test_exit_code_and_the_header_alone(batch):
    assert rfpca("detect", *batch, "--exit-code", "-q", status=1).err == ""
    assert rfpca("detect", *batch, "--exit-code", "--threshold", 1000).out == HEADER


def test_formats(batch):
    table = rfpca("detect", *batch)
    for name in ("rows.csv", "rows.TSV", "rows.jsonl"):
        assert rfpca("detect", *batch, "-o", name).out == ""
    assert Path("rows.csv").read_text() == table.out == Path("rows.TSV").read_text().replace("\t", ",")
    record = json.loads(Path("rows.jsonl").read_text().splitlines()[1])
    assert list(record) == [*HEADER.strip().split(","), "place", "box"]
    assert (record["index"], record["weight"], record["outlier"]) == (11, table.column("weight")[1], 1)
    assert rfpca("detect", *batch, "--format", "paths").out == "batch.npy\n"
    assert rfpca("detect", *batch, "-0").out == "batch.npy\0"
    assert rfpca("detect", *batch, "--format", "table").out.split()[:8] == [
        *HEADER.strip().split(","),
        "batch.npy",
        "3",
    ]


def test_any_file_name_comes_out_usable(tmp_path, grey_model):
    names = ["a,b", 'say "hi"', "two\nlines", "back\rup", "[bold]x[/red", "=1+1", "-rf", "@a", "\x1b[31m", "caf\udce9"]
    write_folder(tmp_path, pictures(len(names)))
    names = [name.replace("/", "") + ".png" for name in names]
    for number, name in enumerate(names):
        os.rename(f"frame{number}.png", name)
    expected = [f"./{name}" if name[0] in "=-@" else name for name in names]

    def output(*options):
        return rfpca("score", "-m", grey_model, *options, "--", *names)

    assert [row["source"] for row in output().rows] == expected
    assert [json.loads(line)["source"] for line in output("--format", "jsonl").out.splitlines()] == expected
    assert output("-0").out.split("\0")[:-1] == expected
    table = output("--format", "table", "--report", "page.html").out
    assert len(table.splitlines()) == 1 + len(names)
    assert all(text in table for text in ("[bold]x", r"caf\xe9", r"\x1b[31m"))
    refused("score", "-m", grey_model, "--format", "paths", "--", *names, saying=["line break", "-0"])


@pytest.mark.parametrize(
    ("arguments", "saying"),
    [
        (["absent"], ["absent", "No such file"]),
        (["empty"], ["no images, arrays, recordings or video in empty"]),
        (["turned.npy"], ["turned.npy", "20x24", "24x20"]),
        (["strips"], ["strips/frame0.png", "5x20", "24x20"]),
        (["notes.txt"], ["notes.txt", "no column of numbers"]),
        ([], ["no input"]),
        (["batch.npy", "--threshold", 2, "--false-alarms", 0.1], ["--threshold and --false-alarms"]),
        (["batch.npy", "--false-alarms", 5], ["--false-alarms", "between 0 and 1"]),
        (["batch.npy", "--threshold", "nan"], ["--threshold"]),
        (["batch.npy", "--format", "jsonl", "-o", "a.csv"], ["different formats"]),
        (["batch.npy", "--format", "csv", "-0"], ["different formats"]),
        (["batch.npy", "-o", "a.xlsx"], ["a.xlsx", "--format"]),
        (["batch.npy", "--size", "8x8"], ["--size contradicts"]),
        (["batch.npy", "--size", "8"], ["--size", "ROWSxCOLS"]),
        (["batch.npy", "--plain"], ["--plain contradicts"]),
        (["batch.npy", "--df", 3], ["--df contradicts"]),
        (["batch.npy", "--df", 0], ["--df"]),
        (["batch.npy", "--memory", "lots"], ["--memory", "512M"]),
        (["batch.npy", "--jobs", 0], ["--jobs"]),
    ],
)
def test_bad_requests_get_one_clear_message(batch, arguments, saying):
    Path("empty").mkdir()
    write_folder(Path("strips"), pictures(2, (5, 20)))
    Path("notes.txt").write_text("notes")
    np.save("turned.npy", pictures(3).mT)
    assert refused("score", *batch[1:], *arguments, saying=saying).out == ""


def test_options_that_agree_with_the_model_are_accepted(batch):
    assert rfpca("score", *batch, "--size", "native", "--gray", "--seed", 0).out == rfpca("score", *batch).out


def test_a_closed_pipe_ends_it_silently(grey_model):
    np.save("a.npy", pictures(2000))
    arguments = command("score", *["a.npy"] * 20, "-m", grey_model)
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline().decode() == HEADER
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 141


@pytest.mark.slow
def test_a_terminal_gets_a_bar_and_a_table_and_cron_gets_neither(grey_model):
    np.save("a.npy", pictures(2000))
    arguments = ["detect", *["a.npy"] * 12, "-m", grey_model]
    ours, theirs = pty.openpty()
    shown = b""
    with subprocess.Popen(command(*arguments), stdout=theirs, stderr=theirs, env={**os.environ, "TERM": "xterm"}):
        os.close(theirs)
        with suppress(OSError):
            while chunk := os.read(ours, 1 << 16):
                shown += chunk
    os.close(ours)
    assert all(text in shown for text in (b"Scoring", b"source  index", b"expected by chance"))
    unattended = rfpca(*arguments, env={**os.environ, "FORCE_COLOR": "1"})
    assert "\x1b" not in unattended.out + unattended.err
    assert len(unattended.err.splitlines()) == 1


def test_projection_follows_its_formula_in_every_format(tmp_path):
    items = pictures(40)
    data = write_npy(tmp_path / "a.npy", items)
    Path("cut.png").touch()
    rfpca("fit", data, "-o", "model")
    model, sides, kept = RFPCA.load("model"), [], []
    for covariance, rank in ((model.rowcov_, 3), (model.colcov_, 2)):
        values, vectors = (part[..., ::-1] for part in np.linalg.eigh(covariance))
        signs = np.sign(vectors[np.abs(vectors).argmax(axis=0), range(len(values))])
        sides.append((vectors * signs / np.sqrt(values))[:, :rank])
        kept.append(1 + np.argmax(np.cumsum(values) >= 0.9 * values.sum()))
    expected = np.concatenate([sides[0].T @ (items - model.mean_) @ sides[1], np.full((1, 3, 2), np.nan)])

    for suffix in ("npy", "h5", "csv"):
        rfpca("project", data, "cut.png", "-m", "model", "--rank", "3x2", "-o", f"z.{suffix}")
    with h5py.File("z.h5") as file:
        assert (file["source"][-1], file["index"][39]) == (b"cut.png", 39)
        found = [
            np.load("z.npy"),
            file["projection"][()],
            np.genfromtxt("z.csv", delimiter=",")[1:, 2:].reshape(-1, 3, 2),
        ]
    for values in found:
        assert values == pytest.approx(expected, nan_ok=True)
    rfpca("project", data, "-o", "z.npy")
    assert np.load("z.npy").shape == (40, *kept)
    refused("project", data, "-m", "model", "--rank", "25x2", "-o", "z.npy", saying=["25x2", "24x20"])


def test_fit_and_info_say_how_many_were_set_aside(tmp_path):
    items = pictures(50)
    items[:3] = 0
    assert (
        "47 of 50 items of 24x20 (3 set aside)"
        in rfpca("fit", write_npy(tmp_path / "a.npy", items), "-o", "m", "--df", "inf").err
    )
    assert "47 fitted, 3 set aside" in rfpca("info", "m").out
    assert (
        json.loads(rfpca("info", "m", "--json").out).items() >= {"set_aside": 3, "df": "inf", "converged": True}.items()
    )


@pytest.mark.parametrize("name", ["", "fit", "score", "detect", "project", "info"])
def test_help_has_an_example_and_imports_no_numpy(name):
    assert "Example" in rfpca(*name.split(), "--help", without=("numpy", "h5py", "PIL")).out


def test_scoring_an_image_imports_only_what_it_uses(tmp_path, grey_model):
    unused = ("scipy", "tifffile", "jinja2", "rich", "distributed", "sklearn", "charset_normalizer", "xopen")
    unused += ("rfpca_cli.outputs.maps", "rfpca_cli.outputs.stacks", "rfpca_cli.outputs.report.gathering")
    assert len(rfpca("score", write_folder(tmp_path, pictures(1)), "-m", grey_model, without=unused).rows) == 1


def test_the_installed_command_is_the_module():
    assert (
        subprocess.check_output([Path(sys.executable).with_name("rfpca"), "--version"], text=True)
        == rfpca("--version").out
    )
