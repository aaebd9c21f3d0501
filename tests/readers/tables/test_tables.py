"""CSV and TSV files as they are really saved. The oracle is the array that they were written from."""

import datetime
import gzip
import lzma
import re
from pathlib import Path

import numpy as np
import pandas
import pytest

from rfpca_cli import RFPCA, RfpcaError, screen
from tests.data import cycles
from tests.support import pictures, refused, rfpca, write_folder

NAMES = ["time", "force", "stroke", "pressure °", "current"]
SIGNS = [",'-{}", ",{}-", ",({})", ",−{}"]


def table(seed, rows=150):
    values = cycles.cycle(np.random.default_rng(seed), speed_varies=False, rows=rows).round(4)
    return pandas.DataFrame(np.column_stack([np.arange(len(values)) / 100, values]), columns=NAMES)


def csv(frame, **options):
    return frame.to_csv(index=False, **options)


def with_line(content, at, line):
    lines = content.split("\n")
    return "\n".join([*lines[:at], line, *lines[at:]])


def dated(frame, spelling):
    start = datetime.datetime(2025, 3, 1, 8)
    return frame.assign(time=[(start + datetime.timedelta(seconds=at)).strftime(spelling) for at in range(len(frame))])


SAVED = {
    "semicolons": lambda frame: csv(frame, sep=";", decimal=",", lineterminator="\r\n").encode("cp1252"),
    "UTF-16 tabs": lambda frame: csv(frame, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda frame: csv(frame, sep="\t", decimal=",").encode("utf-16-be"),
    "byte-order mark": lambda frame: csv(frame).encode("utf-8-sig"),
    "CR": lambda frame: csv(frame, lineterminator="\r"),
    "titles": lambda frame: 'sep=,\n"Bench 3, line 2"\nRate,100\n\nSerial,4711,,,\n' + csv(frame),
    "a title as wide as the header": lambda frame: "Bench,B3,Operator,Kim,Early\n" + csv(frame),
    "units": lambda frame: with_line(csv(frame), 1, "s,N,mm,bar,A"),
    "units in brackets": lambda frame: with_line(csv(frame), 1, "[s],[N],,[bar],[m/s2]"),
    "reordered": lambda frame: csv(frame[NAMES[::-1]]),
    "capitals": lambda frame: csv(frame.rename(columns=lambda name: f" {name.upper()} ")),
    "empty rows": lambda frame: "\n" + with_line(with_line(csv(frame), 40, ",,,,"), 1, "") + "\n\n",
    "trailing separators": lambda frame: csv(frame).replace("\n", ",\n"),
    "trailing separators on the rows": lambda frame: re.sub(r"(\d)\n", r"\1,,\n", csv(frame)),
    "quoted": lambda frame: csv(frame, quoting=1),
    "quoted decimal commas": lambda frame: csv(frame, decimal=","),
    "index": lambda frame: frame.to_csv(),
    "ISO dates": lambda frame: csv(dated(frame, "%Y-%m-%dT%H:%M:%S")),
    "German dates": lambda frame: csv(
        dated(frame, "%d.%m.%Y %H:%M:%S").rename(columns={"time": "wann"}), sep=";", decimal=","
    ),
    "no header": lambda frame: csv(frame, header=False),
    "spaces": lambda frame: csv(frame.rename(columns={"pressure °": "pressure_°"}), sep=" ").replace(" ", "  "),
    "a column of text": lambda frame: csv(frame.assign(note='ok, "fine"')),
    "gzip": lambda frame: gzip.compress(csv(frame).encode("utf-16")),
    "xz": lambda frame: lzma.compress(csv(frame).encode()),
    "many settings above": lambda frame: "".join(f"key{at},{at}.5\n" for at in range(700)) + csv(frame),
    "numbers above": lambda frame: "a,b,c,d,e\n1,2,3,4,5\n\n" + csv(frame),
    "settings below": lambda frame: with_line(csv(frame), 1, "TS,kN,mm,kPa,Amps\n,Avg,Avg,Smp,Smp\nGain,2,2,1,1"),
    "settings beside": lambda frame: with_line(csv(frame[1:]), 1, csv(frame[:1], header=False).strip() + ",,Gain,2"),
    "a footer": lambda frame: csv(frame) + "\nMean,1,2,3,4\n#Mark,2\nend of data\n",
    "a last column that is absent": lambda frame: csv(frame).replace("current\n", "current,Comment\n"),
    "quoted line breaks": lambda frame: csv(frame.assign(note=["a\n1, b\r\n", *[""] * (len(frame) - 2), "c\nd"])),
    "unclosed quotes": lambda frame: csv(frame.assign(note="OK")).replace("OK", '"5 inch', 1).replace("OK", '7"', 1),
    "newest first": lambda frame: csv(frame[::-1]),
    "newest first by dates": lambda frame: csv(dated(frame, "%d/%m/%Y %H:%M:%S")[::-1]),
    "units in cells": lambda frame: csv(frame.assign(force=[f"{value} kN" for value in frame["force"]])),
    "signs": lambda frame: re.sub(r",-([\d.]+)", lambda at: SIGNS[at.start() % 4].format(at[1]), csv(frame)),
    "long format": lambda frame: csv(frame.melt("time", var_name="tag").sort_values("time").assign(quality=192)),
    "long format by tag": lambda frame: csv(frame.melt("time"), sep=";", decimal=","),
}
# These need no fit of their own: the forms above have shown that a fit reads as scoring does.
ALSO_SCORED = {
    "long format with other names": lambda frame: csv(frame.melt("time", var_name="what", value_name="x")),
    "long format with no header": lambda frame: csv(dated(frame, "%Y-%m-%d %H:%M:%S").melt("time"), header=False),
    "a time among the units": lambda frame: with_line(csv(frame).replace("time", "Date&Time"), 1, "Time,ms,V,V,A"),
    "dates in UTF-16 with no mark": lambda frame: csv(dated(frame, "%Y-%m-%dT%H:%M:%S"), sep=";").encode("utf-16-le"),
    "UTF-32": lambda frame: csv(frame).encode("utf-32"),
    "NULs at the end": lambda frame: csv(frame) + "\0" * 4000,
    "totals with no label": lambda frame: csv(frame) + ",1,2,3,4\n",
    "an error for the first time": lambda frame: csv(frame).replace("\n0.0,", "\n#VALUE!,", 1),
    "full-width digits": lambda frame: csv(frame).replace("1", "\uff11").replace("-", "\uff0d"),
    "units in square brackets": lambda frame: csv(frame.assign(force=[f"{value} [N m]" for value in frame["force"]])),
}


def save(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    for seed in range(60):
        save(folder / f"{seed}.csv", csv(table(seed)))
    screen(folder, fitted := RFPCA())
    return fitted


def score_of(model, frame):
    return -model.score_samples(frame[NAMES[1:]].to_numpy()[None])[0]


@pytest.mark.parametrize("how", SAVED | ALSO_SCORED)
def test_a_file_scores_as_its_numbers_do(model, how):
    frame = table(100)
    (row,) = screen(save("a.csv", (SAVED | ALSO_SCORED)[how](frame)), model)
    assert row.score == pytest.approx(score_of(model, frame), abs=1e-9)


@pytest.mark.parametrize("how", [how for how in SAVED if how != "reordered" and "long" not in how])
def test_a_folder_fits_as_its_numbers_do(how):
    frames = [table(seed)[:30] for seed in range(8)]
    for number, frame in enumerate(frames):
        save(f"f/{number}.csv", SAVED[how](frame))
    screen("f", fitted := RFPCA())
    assert fitted.mean_ == pytest.approx(RFPCA().fit([frame[NAMES[1:]] for frame in frames]).mean_, rel=1e-9)
    names = [name.lower().replace("_", " ") for name in fitted.sensors_]
    assert names == ([f"column {at}" for at in range(1, 5)] if how == "no header" else NAMES[1:])


@pytest.mark.parametrize("gap", ["", "NA", "#N/A", "nan", " - ", "-1.#IND"])
def test_empty_cells_are_missing(model, gap):
    frame = table(101)
    frame.iloc[[0, 1, 70], 2] = frame.iloc[30:45, 4] = np.nan
    (row,) = screen(save("a.csv", csv(frame, na_rep=gap)), model)
    assert row.score == pytest.approx(score_of(model, frame), abs=1e-9)
    assert not row.outlier


def test_grouped_thousands(model):
    frame = table(102)
    frame["force"] *= 10
    grouped = frame.map("{:,.4f}".format)
    swapped = grouped.map(lambda cell: cell.translate(str.maketrans(",.", ".,")))
    rows = screen([save("a.csv", csv(grouped)), save("b.csv", csv(swapped, sep=";"))], model)
    assert [row.score for row in rows] == pytest.approx([score_of(model, frame)] * 2, abs=1e-6)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda frame: csv(frame.drop(columns="stroke")), "lacks the sensor stroke"),
        (lambda frame: csv(frame.rename(columns={"time": "force"})), "two columns force"),
        (lambda frame: csv(frame.rename(columns={"force": "Force"}).assign(FORCE=1)), "two columns force"),
        (lambda frame: with_line(csv(frame), 7, "1,2,OFF,4,5"), 'line 8 has "OFF" for stroke'),
        (lambda frame: with_line(csv(frame), 7, "1,2,3 mm,4,5"), 'line 8 has "3 mm" for stroke'),
        (lambda frame: with_line(csv(frame), 1, "1,2,ERR,4,5"), 'line 2 has "ERR" for stroke'),
        (lambda frame: csv(frame[:50]) + "0.5,1.", "line 52 has 2 cells"),
        (lambda frame: with_line("\n" + csv(frame), 7, "1,2,ERR,4,5"), 'line 8 has "ERR" for stroke'),
        (lambda frame: with_line(csv(frame), 7, "1,2,3,5,4,5"), "line 8 has 6 cells"),
        (lambda frame: with_line(csv(frame), 7, "1,2,3"), "line 8 has 3 cells"),
        (lambda frame: csv(frame[:50]) + csv(frame[50:]), 'line 52 has "force"'),
        (lambda frame: csv(frame, sep=";", decimal=",").replace(";", ","), "line 1 names 5 columns"),
        (lambda frame: "\t".join(NAMES) + "\n" + "1\t1,234\t2\t3\t4\n" * 9, 'line 2 has "1,234", whose comma'),
        (lambda frame: ";".join(NAMES) + "\n" + "1;1,5;2;3;4\n1;2.5;2;3;4\n" * 9, "line 3 .* decimal mark"),
        (lambda frame: csv(frame[NAMES[:3]], header=False), "it has 3 columns"),
        (lambda frame: "1," * 2000 + "1\n", "line 1 has 2,001 columns, over the limit"),
        (lambda frame: "a" * 5_000_000, "line 1 is longer than the limit"),
        (lambda frame: csv(frame) * 3 + "1" * 5_000_000, "line .* (longer than the limit|not a number)"),
        (lambda frame: "", "the file is empty"),
        (lambda frame: bytes(range(256)), "not text"),
    ],
)
def test_an_ambiguous_file_is_refused_by_its_line(model, spoil, message):
    save("bad.csv", spoil(table(103)))
    good = save("good.csv", csv(table(104)))
    assert [row.reason for row in screen([good, "bad.csv"], model)] == ["", "unreadable"]
    with pytest.raises(RfpcaError, match=f"bad.csv.*{message}"):
        screen([good, "bad.csv"], model, strict=True)


def test_a_very_long_name_is_matched_at_once(model):
    frame = table(100)
    (row,) = screen(save("a.csv", csv(frame.rename(columns={"time": "time" + " " * 60_000 + "x"}))), model)
    assert row.score == pytest.approx(score_of(model, frame), abs=1e-9)


def test_tables_are_read_only_where_they_are_the_data(tmp_path, grey_model):
    folder = write_folder(tmp_path / "pictures", pictures(3))
    for number in range(8):
        save(folder / f"log{number}.csv", csv(table(number)))
        save(f"logs/{number}.csv", csv(table(number)))
    done = rfpca("score", folder, "logs", folder / "log0.csv", "-m", grey_model)
    assert len(done.rows) == 3
    assert "to read them, name them" in done.err
    rfpca("score", "logs", "-o", "logs/scores.tsv", "--explain")
    rfpca("project", "logs", "-o", "logs/z.csv")
    assert [row["source"] for row in rfpca("score", "logs").rows] == [f"logs/{number}.csv" for number in range(8)]
    refused("score", "logs", "-m", grey_model, saying=["logs/0.csv", "fitted on pictures or arrays"])
    refused("score", folder, "--window", 5, saying=["--window applies to a CSV"])


def test_columns_and_time_are_chosen_and_kept(tmp_path):
    for number in range(8):
        save(
            f"f/{number}.csv", csv(table(number).rename(columns={"time": "angle"}).assign(n=lambda frame: frame.index))
        )
    said = rfpca("score", "f").err
    assert "4 sensors (force, stroke, pressure °, current); time from angle; not used: n" in said
    assert "angle: not a sensor, because it runs like a clock" in said
    rfpca("fit", "f", "--columns", "Current, force", "--time", "angle", "-o", "model")
    assert "2 sensors (current, force); time from angle" in rfpca("info", "model").out
    refused("score", "f", "-m", "model", "--columns", "force", saying=["--columns contradicts model"])
    refused("score", "f", "--columns", "speed", saying=["no column speed", "It has: angle"])
    refused("score", "f", "--size", "20x2", saying=["never averaged"])
    refused("score", "f", "--pretrained", saying=["--pretrained is for pictures"])
