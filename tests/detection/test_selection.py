"""Which items of a folder are taken as normal, with no model."""

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from rfpca_cli import RFPCA, screen
from rfpca_cli.detection.reference import components
from tests.data import datasets, faults, scenes, trials
from tests.support import pictures, public, rfpca, write_npy


@pytest.mark.parametrize("fault", ["inverted", "upside down"])
def test_a_small_group_is_flagged_and_named(fault):
    write_npy("faces.npy", public(trials.mixed_faces, [fault], 0).reference)
    done = rfpca("score", "faces.npy")
    assert done.column("outlier")[:40].mean() >= 0.8
    assert done.column("outlier")[40:].mean() <= 0.02
    assert done.err.count("they resemble one another") == 1


def test_the_ends_of_a_smooth_range_are_no_group():
    random = np.random.default_rng(0)
    speeds = random.uniform(0.9, 1.1, (400, 1, 1))
    items = np.sin(2 * np.pi * np.linspace(0, 1, 80)[:, None] * [1, 2, 3] * speeds) + random.normal(
        0, 0.005, (400, 80, 3)
    )
    done = rfpca("score", write_npy("range.npy", items))
    assert "group" not in done.err
    assert done.column("outlier").mean() <= 0.025


def test_real_faults_that_resemble_one_another_are_found():
    trial = public(trials.mixed, "wafer", 0)
    flagged = RFPCA().fit_predict(trial.reference) < 0
    assert flagged[500:].mean() >= 0.8
    assert flagged[:500].mean() <= 0.05


@pytest.mark.parametrize("seed", range(2))
def test_thirty_inverted_faces_among_three_hundred_are_found(seed):
    flagged = RFPCA().fit_predict(public(trials.spoilt_faces, "inverted", 270, 30, seed).reference) < 0
    assert flagged[270:].sum() >= 25
    assert flagged[:270].mean() <= 1.5 * 0.025


@pytest.mark.parametrize("count", [3, 6])
def test_items_that_the_papers_weight_condemns_are_flagged(count):
    faces = (public(datasets.faces)[0][:103, ::2, ::2, None] * [1, 0.8, 0.6]).astype(np.uint8)
    faces[-count:] = faces[-count:, ..., ::-1]
    done = rfpca("score", write_npy("a.npy", faces))
    assert done.column("weight")[-count:].max() < 0.01
    assert done.column("score")[-count:].min() > 5


@pytest.mark.slow
def test_good_tightenings_with_a_long_tail_are_not_flagged_by_the_dozen():
    rows = screen(public(trials.mixed, "tightening", 10, 0).reference)
    assert rows.summary.flagged <= 0.08 * len(rows)


def test_components_are_scipys():
    random = np.random.default_rng(0)
    for _ in range(20):
        chosen, links = random.random(60) < 0.6, random.integers(0, 60, (60, 2))
        graph = coo_array((np.ones(120), (np.arange(120) // 2, links.ravel())), (60, 60)).toarray()
        labels = connected_components(graph[chosen][:, chosen], directed=False)[1]
        expected = {tuple(np.flatnonzero(chosen)[labels == label]) for label in labels}
        assert {tuple(np.flatnonzero(each)) for each in components(chosen, links)} == expected


@pytest.mark.parametrize(("parts", "pauses"), [(100, [300]), (100, [40, 150]), (150, [1500])])
def test_near_copies_count_once_and_are_named(parts, pauses):
    random = np.random.default_rng(0)
    scenery = pictures(parts, (48, 48)).astype(float)
    frames = scenery[[*range(parts), *np.repeat([7, 20][: len(pauses)], pauses)]]
    frames += random.normal(0, 1, frames.shape)
    frames[3, 20:26, 20:26] = 255
    done = rfpca("score", write_npy("a.npy", frames))
    assert done.column("outlier")[3] == 1
    assert done.column("outlier")[:parts].sum() <= 1 + 0.04 * parts
    assert done.column("outlier")[parts:].mean() <= 0.02
    assert np.median(done.column("weight")[:parts]) == pytest.approx(1, abs=0.1)
    assert "are near-copies" in done.err
    assert "conditions" not in done.err


@pytest.mark.parametrize("fault", ["patch", "random pixels", "dark", "other scenes"])
def test_the_frames_of_a_fixed_scene_are_no_copies_of_one_among_its_faults(fault):
    random = np.random.default_rng(0)
    frames = scenes.flicker(random, 1)[0] + random.normal(0, 2, (200, scenes.SIDE, scenes.SIDE))
    if fault == "other scenes":
        frames[:20] = [scenes.texture(random) for _ in range(20)]
    else:
        frames[:60] = faults.spoil(frames[:60], faults.STANDARD[fault], random)
    done = rfpca("score", write_npy("a.npy", frames))
    assert "near-copies" not in done.err
    assert done.column("outlier")[:20].all()
    assert done.column("outlier")[60:].mean() <= 0.03


def test_real_bottles_pass_beside_a_paused_line():
    bottles = trials.flattened(public(datasets.photos, "bottle")[0][:100]).reshape(100, 128, 128, -1).mean(axis=3)
    frames = bottles[[*range(100), *[11] * 300]] + np.random.default_rng(0).normal(0, 1, (400, 128, 128))
    done = rfpca("score", write_npy("a.npy", frames.astype(np.float32)))
    assert done.column("outlier")[:100].sum() <= 5
    assert "301 items are near-copies" in done.err
