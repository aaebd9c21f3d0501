import os
import socket
import subprocess
import time

import numpy as np
import pytest

from rfpca_cli import RFPCA, RfpcaError
from rfpca_cli.parallel.cluster import Cluster
from tests.cluster import local_cluster
from tests.data import synthetic
from tests.support import command, pictures, refused, rfpca, write_folder, write_hdf5, write_npy

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with local_cluster(tmp_path_factory.mktemp("dask"), workers=2) as started:
        yield started


@pytest.mark.slow
@pytest.mark.parametrize("container", ["hdf5", "images"])
def test_two_workers_give_the_local_results(tmp_path, cluster, container):
    items = pictures(5000 if container == "hdf5" else 150)
    items[5] = 0
    source = write_hdf5("a.h5", data=items) if container == "hdf5" else write_folder(tmp_path / "f", items).name
    (tmp_path / "cut.png").write_bytes(b"\x89PNG")
    local, remote = (
        rfpca("score", source, "cut.png", "--report", "page.html", *more)
        for more in ([], ["--scheduler", cluster.address])
    )
    assert remote.column("weight") == pytest.approx(local.column("weight"), rel=1e-4, nan_ok=True)
    assert [row["reason"] for row in remote.rows] == [row["reason"] for row in local.rows]


def test_a_worker_that_cannot_see_the_files(tmp_path, cluster):
    with write_npy(tmp_path / "a.npy", pictures(30)).open("rb") as file:
        held = os.dup2(file.fileno(), 900)  # a path that exists for the command alone
    try:
        refused(
            "score", "/dev/fd/900", "--scheduler", cluster.address, pass_fds=[held], saying=["cannot see /dev/fd/900"]
        )
    finally:
        os.close(held)


@pytest.mark.slow
def test_the_fit_survives_a_killed_worker(tmp_path):
    items = synthetic.draw(np.random.default_rng(0), 2000, df=4)
    write_hdf5("a.h5", data=items, compression="gzip", chunks=(50, 4, 10))
    with local_cluster(tmp_path, workers=2) as cluster, distributed.Client(cluster.address) as client:
        arguments = ["fit", "a.h5", "--plain", "--algorithm", "ecme", "-o", "model", "--scheduler", cluster.address]
        with subprocess.Popen(command(*arguments)) as fit:
            while not client.run_on_scheduler(lambda dask_scheduler: "reduce" in dask_scheduler.task_prefixes):
                assert fit.poll() is None
                time.sleep(0.02)
            assert fit.poll() is None
            cluster.workers[0].kill()
            assert fit.wait(120) == 0
    expected = RFPCA(plain=True).fit(items).expected_weights(items)
    assert RFPCA.load("model").expected_weights(items) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_an_unreachable_scheduler_and_a_missing_extra(tmp_path):
    data = write_npy(tmp_path / "a.npy", pictures(30))
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unanswered.getsockname()[1]}"
        refused("score", data, "--scheduler", address, saying=["cannot reach", address], timeout=60)
        refused("score", data, "--scheduler", address, without=("distributed",), saying=['pip install ".[dask]"'])


def test_a_scheduler_without_workers(monkeypatch):
    monkeypatch.setattr("rfpca_cli.parallel.cluster.WORKER_SECONDS", 0.2)
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, **options) as empty, pytest.raises(RfpcaError, match="has no workers"):
        Cluster(empty.scheduler_address).__enter__()
