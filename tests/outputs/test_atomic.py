import os
import resource
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

from tests.support import command, pictures, refused, rfpca, write_folder, write_npy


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


def test_an_output_never_replaces_an_input(tmp_path, grey_model):
    folder, data = write_folder(tmp_path / "f", pictures(9)), write_npy(tmp_path / "a.npy", pictures(9))
    os.link(data, "alias.npy")
    for arguments in (
        ("project", data, "-o", "alias.npy"),
        ("fit", folder, "-o", folder / "frame3.png"),
        ("score", data, "-m", grey_model, "--format", "csv", "-o", grey_model),
    ):
        before = Path(arguments[-1]).read_bytes()
        refused(*arguments, saying=["one of the inputs"])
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
