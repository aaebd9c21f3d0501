import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest

from rfpca_cli import RFPCA, screen
from rfpca_cli.prepare import timeline
from tests.data import cycles, datasets
from tests.harness import LAUNCHER, auroc
from tests.support import command, public, refused, rfpca


@pytest.mark.parametrize("speed_varies", [False, True])
def test_planted_faults_are_named_and_timed(tmp_path, speed_varies):
    random = np.random.default_rng(0)
    good = [cycles.cycle(random, speed_varies=speed_varies) for _ in range(204)]
    spoilt = [cycles.spoil(values, fault, random) for values, fault in zip(good[200:], cycles.FAULTS, strict=True)]
    folder = cycles.write_cycles(tmp_path / "f", good[:200] + [values for values, _, _ in spoilt])
    done = rfpca("score", folder, "--explain")
    assert ("stretched" if speed_varies else "padded") in done.err
    assert done.column("outlier")[:200].sum() <= 6
    assert np.sum(done.column("score")[:200] > 3) <= 1
    glitch, step, stuck, short = done.rows[200:]
    for row, (_, sensor, start) in zip((glitch, step, stuck), spoilt, strict=False):
        assert (row["outlier"], row["sensor"], row["col"]) == ("1", cycles.SENSORS[sensor], str(sensor))
        assert float(row["start"]) == pytest.approx(start / cycles.RATE, abs=0.5)
    assert (glitch["reason"], int(glitch["row"])) == ("spot", spoilt[0][2])
    assert (stuck["reason"], float(stuck["end"]) - float(stuck["start"])) == ("stuck", pytest.approx(0.99))
    assert (short["reason"], short["sensor"]) == ("length", "")


@pytest.mark.slow
def test_a_wrong_length_hides_no_torque_peak_and_a_cut_is_no_fault():
    reference, good, faulty = public(datasets.tightening)
    screen(reference, model := RFPCA(clean=True))
    flagged = [row for row in screen(faulty, model) if row.outlier]
    at_the_peak = [row.sensor in ("torque", "gradient") and 0.4 < row.start < 0.6 for row in flagged]
    assert len(flagged) > 150
    assert np.mean(at_the_peak) > 0.9
    Path("cut.csv").write_text("".join(good[0].read_text().splitlines(keepends=True)[:300]))
    assert [(row.reason, row.sensor) for row in screen("cut.csv", model)] == [("length", None)]


def test_working_rows_are_area_averages_and_details_match_scipy():
    from scipy.ndimage import median_filter

    values = np.random.default_rng(0).normal(size=(1, 50, 3)).round(0)
    padded = np.pad(values, ((0, 0), (0, 10), (0, 0)), mode="edge")
    for stretched, whole in ((True, values), (False, padded)):
        expected = whole.repeat(8, axis=1).reshape(1, 8, -1, 3).mean(axis=2)
        assert timeline.on_timeline(values, timeline.Timeline(60, 8, stretched))[0] == pytest.approx(expected)
    assert timeline.glitches(values) == pytest.approx(np.abs(values - median_filter(values, (1, 5, 1), mode="mirror")))
    assert timeline.frozen_runs(np.array([[[1], [1], [np.nan], [2], [2], [2]]])).ravel().tolist() == [2, 2, 1, 3, 3, 3]


@pytest.fixture
def log():
    random = np.random.default_rng(1)
    frame = pandas.DataFrame(random.normal(size=(12_030, 3)).round(3), columns=["=cmd|x", "<b>b</b>", "c"])
    frame.insert(0, "when", pandas.date_range("2025-03-01", periods=len(frame), freq="s"))
    frame.iloc[7777, 1] = 15
    frame.to_csv("log.csv", index=False)
    return frame


@pytest.mark.parametrize(("window", "step"), [(50, None), (50, 35), (20, 90)])
def test_windows_are_the_rows_that_they_cover(log, window, step):
    rows = screen("log.csv", model := RFPCA(), window=window, step=step)
    starts = range(0, len(log) - window + 1, step or window)
    windows = np.array([log.iloc[start : start + window, 1:] for start in starts])
    assert [row.index for row in rows] == list(range(len(starts)))
    assert [row.weight for row in rows] == pytest.approx(model.expected_weights(windows))


def test_a_long_log(log):
    refused("detect", "log.csv", saying=["log.csv", "--window"])
    refused("detect", "log.csv", "--step", 5, saying=["--step", "--window"])
    assert "the last 30 rows of log.csv fill no window" in rfpca("fit", "log.csv", "--window", 50, "-o", "model").err
    refused("detect", "log.csv", "-m", "model", "--window", 40, saying=["--window contradicts"])
    worst = rfpca("detect", "log.csv", "-m", "model", "--explain").rows[0]
    when = "2025-03-01 02:09:37"
    assert [worst[name] for name in ("index", "row", "sensor", "start", "end")] == ["155", "27", "'=cmd|x", when, when]
    record = json.loads(rfpca("detect", "log.csv", "-m", "model", "--format", "jsonl").out.splitlines()[0])
    assert (record["sensor"], record["start"]) == ("=cmd|x", when)
    assert f"=cmd|x  {when}" in rfpca("detect", "log.csv", "-m", "model", "--format", "table").out
    assert list(rfpca("score", "log.csv", "-m", "model").rows[0]) == [
        "source",
        "index",
        "weight",
        "score",
        "outlier",
        "reason",
    ]

    lines = Path("log.csv").read_text().split("\n")
    lines[9001] = lines[9001][:21] + "x,1,2"
    Path("log.csv").write_text("\n".join(lines))
    done = rfpca("score", "log.csv", "-m", "model")
    assert [row["index"] for row in done.rows if row["reason"] == "unreadable"] == ["180"]
    assert "line 9002" in done.err


@pytest.mark.slow
def test_memory_does_not_grow_with_a_log():
    block = "".join(f"{a:.12f},{b:.12f}\n" for a, b in np.random.default_rng(0).normal(size=(20_011, 2)))
    Path("short.csv").write_text("a,b\n" + block * 10)
    Path("long.csv").write_text("a,b\n" + block * 150)
    rfpca("fit", "short.csv", "--window", 2000, "-o", "model")
    short, long = (
        float(
            subprocess.check_output([sys.executable, "-c", LAUNCHER, *command("score", name, "-m", "model")]).split()[1]
        )
        for name in ("short.csv", "long.csv")
    )
    assert long - short < 45  # MiB; the file has 90


def test_tightening():
    folder = public(datasets.shared, "recordings/tightening")
    screen(folder / "train", model := RFPCA(clean=True))
    good, faulty = (
        np.array([row.score for row in screen(folder / "test" / kind, model)]) for kind in ("good", "faulty")
    )
    assert auroc(good, faulty) > 0.985
    assert np.mean(faulty > 2) > 0.85
    assert np.mean(good > 2) <= 0.03
