import os
import resource
import signal
import subprocess
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.support import command, pictures, refused, rfpca, write_folder, write_hdf5, write_npy


@pytest.fixture
def earlier(tmp_path):
    (tmp_path / "out").mkdir()

    def write(name):
        Path("out", name).write_text("earlier")
        return Path("out", name)

    return write


@pytest.mark.parametrize(("sent", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_a_signal_leaves_the_earlier_file_whole(grey_model, earlier, sent, status):
    np.save("a.npy", pictures(2000))
    output = earlier("rows.csv")
    with subprocess.Popen(
        command("score", *["a.npy"] * 200, "-m", grey_model, "-o", output),
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not any(entry.stat().st_size > 100 for entry in os.scandir("out") if os.path.exists(entry.path)):
            assert process.poll() is None
            time.sleep(0.02)
        process.send_signal(sent)
        assert process.communicate()[1] == b""
    assert process.returncode == status
    assert output.read_text() == "earlier"
    assert sent == signal.SIGKILL or os.listdir("out") == ["rows.csv"]


@pytest.mark.parametrize(
    "arguments",
    [("fit", "-o", "model"), ("score", "-o", "a.csv"), ("score", "--report", "a.html")]
    + [("project", "-o", f"z.{suffix}") for suffix in ("npy", "h5", "csv")],
)
def test_a_full_disk_leaves_the_earlier_file_whole(tmp_path, earlier, arguments):
    output = earlier(arguments[2])
    refused(
        *arguments[:2],
        output,
        write_npy(tmp_path / "a.npy", pictures(150)),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)),
        saying=[f"cannot write {output}"],
    )
    assert output.read_text() == "earlier"
    assert os.listdir("out") == [output.name]


@pytest.mark.slow
def test_an_output_never_replaces_an_input(tmp_path, grey_model):
    folder, data = write_folder(tmp_path / "f", pictures(9)), write_npy(tmp_path / "a.npy", pictures(9))
    os.link(data, "alias.npy")
    rfpca("score", data, "-m", grey_model, "--keep", "kept.npy")
    for cause, *arguments in (
        ("holds data", "project", data, "-o", "alias.npy"),
        ("holds data", "fit", folder, "-o", folder / "frame3.png"),
        ("one of the inputs", "project", "kept.npy", "-o", "./kept.npy"),
        ("one of the inputs", "score", data, "-m", grey_model, "--format", "csv", "-o", grey_model),
    ):
        before = Path(arguments[-1]).read_bytes()
        refused(*arguments, saying=[cause])
        assert Path(arguments[-1]).read_bytes() == before


@pytest.mark.parametrize("output", ["absent/model", ".", "x" * 300])
def test_a_bad_output_is_refused_before_the_inputs_are_looked_at(output):
    refused("fit", "no-such-input", "-o", output, saying=[f"cannot write {output}"])


def test_links_permissions_and_devices_are_kept(tmp_path, grey_model, earlier):
    data, target = write_npy(tmp_path / "a.npy", pictures(2)), earlier("rows.csv")
    target.chmod(0o640)
    Path("latest.csv").symlink_to(target)
    rfpca("score", data, "-m", grey_model, "-o", "latest.csv")
    assert target.read_text() == rfpca("score", data, "-m", grey_model, "-o", "/dev/stdout").out
    assert target.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1", "/proc/self/fd/1", "link"])
def test_a_log_that_is_appended_to_keeps_its_content(grey_model, name):
    Path("link").symlink_to("/dev/stdout")
    Path("log").write_text("earlier\n")
    with open("log", "a") as log:
        arguments = command("score", write_npy("a.npy", pictures(2)), "-m", grey_model, "-q", "-o", name)
        subprocess.run(arguments, stdout=log, check=True)
    assert [line[:7] for line in Path("log").read_text().splitlines()] == ["earlier", "source,", "a.npy,0", "a.npy,1"]


def test_with_no_standard_streams_files_are_still_written(grey_model):
    arguments = ("score", write_npy("a.npy", pictures(2)), "-m", grey_model)
    rfpca(*arguments, "-o", "a.csv", preexec_fn=lambda: os.closerange(0, 3))
    assert len(Path("a.csv").read_text().splitlines()) == 3
    refused(*arguments, saying=["no standard output", "--output"], preexec_fn=lambda: os.close(1))


def refer(path, route, target):
    with h5py.File(path, "w") as file:
        if route == "link":
            file["frames"] = h5py.ExternalLink(target, "frames")
        elif route == "link beside the stack":
            file["frames"], file["notes/raw"] = pictures(4), h5py.ExternalLink(target, "absent")
        elif route == "storage":
            file.create_dataset("frames", (4, 24, 20), "u1", external=[(target, 0, 4 * 24 * 20)])
        else:
            layout = h5py.VirtualLayout((8, 24, 20), "u1")
            layout[:4] = h5py.VirtualSource("gone.h5" if route == "broken virtual" else target, "frames", (4, 24, 20))
            layout[4:] = h5py.VirtualSource(target, "frames", (4, 24, 20))
            file.create_virtual_dataset("frames", layout)
    if route == "cut virtual":
        os.truncate(path, os.path.getsize(path) - 8)


@pytest.mark.parametrize(
    "routes",
    [["storage"], ["link beside the stack"], ["broken virtual"], ["cut virtual"], ["virtual", "link"]],
    ids=" to ".join,
)
def test_an_output_never_replaces_what_an_input_refers_to(grey_model, routes):
    write_hdf5("raw.h5", data=pictures(4))
    if routes != ["cut virtual"]:  # only its references protect a stack that rfpca wrote
        with h5py.File("raw.h5", "a") as file:
            file["source"], file["index"] = ["a.npy"] * 4, range(4)
    before = Path("raw.h5").read_bytes()
    names = [*(f"{at}.h5" for at in range(len(routes))), "raw.h5"]
    for name, route, target in zip(names, routes, names[1:], strict=False):
        refer(name, route, target)
    inputs = ("0.h5", write_npy("a.npy", pictures(2)), "-m", grey_model)
    refused("score", *inputs, "--keep", "raw.h5", saying=["cannot write raw.h5"])
    assert Path("raw.h5").read_bytes() == before
    rfpca("score", *inputs, "--maps", "aw.h5")
