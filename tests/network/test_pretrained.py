"""These use the real weights. Small pictures have few patches, which keeps them quick."""

import csv
import json
import os
import shutil
import socket
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import mahalanobis

from rfpca_cli import RFPCA, accept, screen
from rfpca_cli.detection.patches import memory_bank as appearance
from rfpca_cli.network import weights as published
from rfpca_cli.network.transformer import Transformer
from tests.cluster import local_cluster
from tests.support import SAMPLES, command, pictures, refused, rfpca, write_folder, write_npy

SHAPE, FLAW = (40, 60), (slice(22, 33), slice(38, 49))


def surfaces(count, seed):
    """A rough surface that is different in every picture."""
    grain = gaussian_filter(np.random.default_rng(seed).normal(size=(count, *SHAPE)), (0, 1.5, 1.5))
    return np.clip(128 + 130 * grain, 0, 255).astype(np.uint8)


def flawed(items):
    items = items.copy()
    items[:, *FLAW] = np.where(np.indices((11, 11)).sum(axis=0) // 2 % 2, 90, 170)
    return items


def is_on_the_flaw(place):
    return all(span.start - 3 <= at < span.stop + 3 for span, at in zip(FLAW, place, strict=True))


@pytest.fixture(scope="module")
def weights():
    return published.published_weights(on_download=lambda: None)


@pytest.fixture(scope="module")
def model(tmp_path_factory, weights):
    """At this working size the flaw is averaged away, so only the network can see it."""
    folder = write_folder(tmp_path_factory.mktemp("pretrained") / "good", surfaces(40, seed=7))
    rfpca("fit", folder, "--clean", "--pretrained", "--size", "8x12", "-o", folder.parent / "model.rfpca")
    return folder.parent / "model.rfpca"


@pytest.fixture
def batch(tmp_path):
    return write_folder(tmp_path / "batch", [*surfaces(4, seed=1), *flawed(surfaces(2, seed=2))])


@pytest.fixture
def passes(monkeypatch):
    """Counts the pictures that go through the network."""
    counted, forward = [], Transformer.__call__

    def counting(self, picture, layers):
        if len(layers) > 1:  # the test of the weights asks for one layer
            counted.append(1)
        return forward(self, picture, layers)

    monkeypatch.setattr(Transformer, "__call__", counting)
    return counted


def without_cache(tmp_path, **variables):
    kept = {name: value for name, value in os.environ.items() if name not in ("HF_HUB_CACHE", "HF_HUB_OFFLINE")}
    return {**kept, "HF_HOME": str(tmp_path / "empty"), "NO_PROXY": "127.0.0.1", **variables}


def test_a_model_remembers_the_network_and_places_a_flaw(model, batch):
    done = rfpca("score", batch, "-m", model, "--format", "jsonl", "--report", "page.html")
    rows = [json.loads(line) for line in done.out.splitlines()]
    assert [row["reason"] for row in rows] == ["", "", "", "", "spot", "spot"]
    assert all(is_on_the_flaw(row["place"].values()) for row in rows[4:])
    assert "The surface around row" in Path("page.html").read_text()
    assert screen(batch / "frame5.png", model)[0].score == pytest.approx(rows[5]["score"], abs=1e-4)
    facts = json.loads(rfpca("info", model, "--json").out)
    assert (facts["pretrained"], facts["network"]["sha256"]) == (True, published.SHA256)


def test_the_network_runs_once_for_each_item(tmp_path, weights, passes):
    items = np.concatenate([surfaces(30, seed=3), flawed(surfaces(1, seed=4))])
    folder = write_folder(tmp_path / "mixed", items)
    (folder / "frame99.png").write_bytes(b"\x89PNG")
    rows = screen(folder, estimator := RFPCA(pretrained=True))
    assert len(passes) == 31
    assert [row.reason for row in rows] == [""] * 30 + ["spot", "unreadable"]
    later = screen([folder / "frame3.png", folder / "frame30.png"], estimator)
    assert [row.score for row in later] == pytest.approx([rows[3].score, rows[30].score], abs=1e-6)
    passes.clear()
    RFPCA(pretrained=True).fit_predict(items[:8])
    assert len(passes) == 8


def test_deep_masked_and_partly_missing_pictures(weights):
    """12 bits of range on a large offset, with a corner that changes wildly and is masked."""
    items = np.concatenate([surfaces(34, seed=5), flawed(surfaces(1, seed=6))]).astype(np.float32) * 16 + 30_000
    mask = np.zeros(SHAPE, bool)
    mask[:8, :8] = True
    items[:, mask] = np.random.default_rng(0).uniform(0, 65_535, (len(items), 1))
    items[31, 10:16, 20:30] = np.nan
    changed = items[32].copy()
    changed[mask] = 0
    model = RFPCA(pretrained=True, clean=True, mask=write_npy(Path("mask.npy"), mask)).fit(items[:30])
    *good, bad, again = screen(write_npy(Path("later.npy"), [*items[30:], changed]), model)
    assert not any(row.outlier for row in good)
    assert bad.outlier
    assert is_on_the_flaw(bad.place)
    assert again.score == good[2].score


def test_a_turned_part_is_placed_in_the_picture_as_it_was_taken(weights):
    keys = [SAMPLES / f"keys/key{number:03}.png" for number in range(20)]
    with (SAMPLES / "planted.csv").open() as listing:
        planted = {Path(row["source"]).name for row in csv.DictReader(listing)}
    good = [path for path in keys if path.name not in planted]
    picture = np.array(Image.open(good[0]))
    on_key = np.argwhere(gaussian_filter(np.abs(picture - np.median(picture)), 2) > 0.8 * np.ptp(picture) / 2)
    row, col = on_key[len(on_key) // 2]
    picture[row - 2 : row + 3, col - 2 : col + 3] = np.indices((5, 5)).sum(axis=0) % 2 * 255
    Image.fromarray(picture).save("marked.png")
    screen(good[1:], model := RFPCA(pretrained=True, clean=True))
    (found,) = screen("marked.png", model)
    assert found.outlier
    assert np.hypot(found.place[0] - row, found.place[1] - col) < 5


@pytest.mark.slow
def test_dask_and_a_small_budget_give_the_local_scores(tmp_path, weights):
    folder = write_folder(tmp_path / "few", surfaces(10, seed=7))
    local = rfpca("score", folder, "--pretrained", "--memory", "16M")
    with local_cluster(tmp_path, workers=1) as cluster:
        rfpca("fit", folder, "--pretrained", "-o", "model", "--scheduler", cluster.address)
        remote = rfpca("score", folder, "-m", "model", "--scheduler", cluster.address)
    assert remote.column("score") == pytest.approx(local.column("score"), abs=0.02)


def test_given_weights_need_no_cache_and_others_are_refused(tmp_path, model, weights, batch):
    offline = without_cache(tmp_path, HF_HUB_OFFLINE="1")
    shutil.copy(weights, "model.safetensors")
    assert len(rfpca("score", batch / "frame0.png", "-m", model, "--network", ".", env=offline).rows) == 1
    with open("model.safetensors", "r+b") as file:
        file.seek(50_000_000)
        file.write(b"\1\2")
    refused("score", batch, "-m", model, "--network", "model.safetensors", saying=["other weights", published.SHA256])
    fit = ("fit", batch, "--pretrained", "--network", "model.safetensors", "-q", "-o", "other")
    assert "model.safetensors does not hold the published weights" in rfpca(*fit).err
    for size in (50_000_000, os.path.getsize(weights)):
        os.truncate("model.safetensors", size)
    refused(*fit, saying=["model.safetensors", "partly copied"])
    Path("text").write_text("no weights")
    refused("detect", batch, "--pretrained", "--network", "text", saying=["text does not hold the weights"])
    refused("detect", batch, "--pretrained", "--network", "absent", saying=["cannot read the network absent"])
    refused("detect", batch, "--network", "text", saying=["--network", "--pretrained"])


def test_the_weights_are_downloaded_once_despite_a_busy_hub_and_an_old_token(tmp_path, model, weights, batch):
    requests = []

    class Hub(BaseHTTPRequestHandler):
        def do_HEAD(self):
            requests.append(self.command)
            self.send_response(429 if len(requests) == 1 else 401 if "Authorization" in self.headers else 200)
            self.send_header("Content-Length", os.path.getsize(weights))
            self.send_header("ETag", published.SHA256)
            self.send_header("X-Repo-Commit", published.REVISION)
            self.end_headers()

        def do_GET(self):
            self.do_HEAD()
            self.wfile.write(Path(weights).read_bytes())

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as hub:
        threading.Thread(target=hub.serve_forever, daemon=True).start()
        environment = without_cache(tmp_path, HF_ENDPOINT=f"http://127.0.0.1:{hub.server_port}", HF_TOKEN="expired")
        assert "downloading the network" in rfpca("score", batch / "frame0.png", "-m", model, env=environment).err
        assert "GET" in requests
        requests.clear()
        rfpca("score", batch / "frame0.png", "-m", model, env=environment)
        hub.shutdown()
    assert requests == []


@pytest.mark.slow
def test_no_connection_is_a_clear_error(tmp_path, batch):
    """The hub's client tries again for 23 seconds first."""
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        environment = without_cache(tmp_path, HF_ENDPOINT=f"http://127.0.0.1:{unanswered.getsockname()[1]}")
        refused("detect", batch, "--pretrained", env=environment, saying=["cannot download", "--network"], timeout=60)


def test_offline_no_extra_and_recordings_are_refused(tmp_path, grey_model, batch):
    offline = without_cache(tmp_path, HF_HUB_OFFLINE="1")
    refused("detect", batch, "--pretrained", env=offline, saying=["cannot download", "HF_HUB_OFFLINE", "--network"])
    refused("detect", SAMPLES / "sensors.npy", "--pretrained", env=offline, saying=["is for pictures"])
    refused("detect", batch, "--pretrained", without=("huggingface_hub",), saying=['pip install ".[pretrained]"'])
    refused("detect", batch, "--pretrained", without=("safetensors",), saying=['pip install ".[pretrained]"'])
    refused("detect", batch, "-m", grey_model, "--pretrained", saying=["--pretrained contradicts"])
    assert subprocess.run(command("detect", batch, without=("huggingface_hub", "safetensors"))).returncode == 0


def test_accepting_another_surface_keeps_its_flaws_found(model, passes):
    def coarser(items):
        return np.round(128 + 0.8 * (gaussian_filter(items.astype(float), (0, 0, 2)) - 128)).astype(np.uint8)

    shown, later = np.split(coarser(surfaces(26, seed=5)), [20])
    wider = accept(shown, model)
    assert len(passes) == len(shown)
    assert all(row.outlier for row in screen(later[:2], model))
    assert sum(row.outlier for row in screen(np.concatenate([shown[:2], later, surfaces(2, seed=1)]), wider)) <= 1
    assert all(row.outlier and is_on_the_flaw(row.place) for row in screen(flawed(later[:2]), wider))


def test_a_pictures_appearance_is_its_distance_from_the_other_pictures(monkeypatch):
    monkeypatch.setattr(appearance, "RIDGE", 0)
    patches = np.random.default_rng(0).normal(size=(30, 12, 5))
    means = patches.mean(axis=1)
    fitted, growth = appearance.Appearance.fit(means, np.ones(30, bool))
    found = [fitted.shares(each, np.ones((3, 4))).mean() for each in patches] * growth
    others = [np.delete(means, at, axis=0) for at in range(30)]
    expected = [
        mahalanobis(own, rest.mean(axis=0), np.linalg.inv(np.cov(rest.T))) ** 2
        for own, rest in zip(means, others, strict=True)
    ]
    assert found == pytest.approx(expected / np.median(expected), rel=1e-3)


def test_varied_pictures_get_the_advice_to_use_it(tmp_path):
    assert "--pretrained is likely to find more" in rfpca("detect", write_folder(tmp_path, surfaces(20, seed=0))).err


@pytest.mark.slow
def test_each_kind_has_its_own_memory_bank():
    frames = [pictures(27, (32, 32)), 255 - pictures(27, (32, 32), seed=1).mT]
    model = RFPCA(clean=True, pretrained=True).fit(np.concatenate([each[:25] for each in frames]))
    assert model.kinds_ == {"1": 25, "2": 25}
    batch = np.concatenate([each[25:] for each in frames])
    batch[[1, 3], 10:18, 10:18] = 255
    rows = accept(batch[:1], model).explain(batch)
    assert [row.outlier for row in rows] == [False, True, False, True]
    assert len({row.kind for row in rows}) == 2
