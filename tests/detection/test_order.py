"""The frames of a run are judged against their neighbours."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter

from rfpca_cli import RFPCA, screen
from tests.cluster import local_cluster
from tests.data import datasets, scenes, stacks
from tests.support import ROOT, pictures, public, refused, rfpca, write_folder, write_hdf5, write_npy

RUN = "frames of a run"
SIDE = 48


def flagged_in(frames, **options):
    return {row.index for row in screen(frames, **options) if row.outlier}


def flagged_by(done):
    return set(np.flatnonzero(done.column("outlier")).tolist())


def assert_found(flagged, bad, spare=4):
    assert flagged >= set(bad)
    assert len(flagged - set(bad)) <= spare


def test_each_fault_has_its_reason_and_place():
    frames, bad = stacks.with_faults(stacks.spheres(120, SIDE), {0: 1, 20: 0, 22: 0, 40: 4, 60: 3, 119: 5})
    frames[80, 7, 41] += 3000
    frames[90, 30] //= 2
    frames[100, :, 11] //= 2
    frames[110] = frames[109]
    rows = screen(frames)
    assert_found({row.index for row in rows if row.outlier}, [*bad, 80, 90, 100, 110], spare=2)
    assert not rows[21].outlier  # it lies between two bad frames
    reasons = [rows[at].reason for at in (20, 40, 80, 90, 100, 110)]
    assert reasons == ["lighting", "too-smooth", "spot", "row", "column", "repeat"]
    assert (rows[80].place, rows[90].place[0], rows[100].place[1]) == ((7, 41), 30, 11)


def test_scores_are_chances_and_rank_gross_faults():
    frames = stacks.steady(2000, 24).astype(np.float32)
    hits = [100, 200, 300, 400]
    frames[hits, 5, 5] += [1e3, 1e4, 1e5, 1e6]
    scores = np.array([row.score for row in screen(frames)])
    assert (np.diff(scores[hits]) > 1).all()
    normal = np.delete(scores, hits)
    assert np.median(normal) == pytest.approx(0.3, abs=0.03)
    assert np.mean(normal > 1) == pytest.approx(0.1, abs=0.02)
    assert 0.004 < np.mean(normal > 2) < 0.016


def test_a_few_bad_frames_in_a_row():
    frames, bad = stacks.bursts(stacks.spheres(180, SIDE))
    assert_found(flagged_in(frames), bad)


@pytest.mark.parametrize(("start", "stop"), [(0.5, 0.7), (0, 0.2), (0.8, 1), (0.35, 1)])
def test_a_lasting_fault_is_flagged_and_named(start, stop):
    frames, dead = stacks.dead_module(stacks.spheres(100, 64), start=start, stop=stop)
    done = rfpca("score", write_npy("a.npy", frames))
    assert_found(flagged_by(done), dead)
    assert f"a fault lasts from a.npy, item {dead[0]} to a.npy, item {dead[-1]} " in done.err
    assert "verdict: faults" in done.err


@pytest.mark.parametrize("bad", [range(40, 100), range(10, 100), range(85)], ids=str)
@pytest.mark.parametrize("value", [0, -1, 700])
@pytest.mark.parametrize("area", [np.s_[10:13], np.s_[:, 7], np.s_[6:11, 10:16]], ids=["rows", "column", "rectangle"])
def test_the_side_with_a_blank_area_is_faulty_though_it_is_longer_and_fills_no_place(area, value, bad):
    frames = stacks.steady(100, 26)[:, :22].astype(np.float32)
    frames[bad.start : bad.stop, *np.index_exp[area]] = value
    assert_found(flagged_in(frames), bad)


def test_a_black_background_is_no_fault_where_garbage_has_filled_it():
    frames = np.pad(stacks.steady(100, 24), [(0, 0), (12, 12), (12, 12)])
    frames[:10] = np.random.default_rng(0).uniform(0, frames.max(), frames[:10].shape)
    assert_found(flagged_in(frames), range(10))


@pytest.mark.parametrize("bad", [range(3), range(8), range(30), range(142, 150)], ids=str)
def test_dark_frames_at_an_end_of_a_flickering_run(bad):
    frames = scenes.flicker(np.random.default_rng(1), 150)
    frames[bad] //= 3
    assert_found(flagged_in(frames), bad)


@pytest.mark.parametrize("bad", [range(30), range(40, 80), range(90, 120)], ids=str)
def test_a_long_stretch_of_garbage_is_no_other_scene(bad):
    frames = stacks.steady(120, SIDE)
    frames[bad] = np.random.default_rng(0).uniform(0, 2 * frames.mean(), frames[bad].shape)
    assert_found(flagged_in(frames), bad)


def test_a_lasting_fault_beside_a_bad_frame_and_a_stretch_of_garbage():
    frames, weak = stacks.gain_jump(stacks.spheres(150, SIDE))
    frames[weak[0] - 1] //= 3
    frames[100:112] = [stacks.scene(seed, SIDE) for seed in range(12)]
    assert_found(flagged_in(frames), [weak[0] - 1, *weak, *range(100, 112)])


@pytest.mark.parametrize("make", [stacks.drifting, stacks.topped_up, stacks.flickering, stacks.starved])
def test_what_sound_runs_do_is_no_fault(make):
    assert len(flagged_in(make())) <= 5


def test_the_key_frames_and_skipped_frames_of_a_video_are_no_faults():
    av = pytest.importorskip("av")
    frames = stacks.scene(0, 96) / 9 + np.random.default_rng(0).normal(0, 2, (200, 96, 96))
    with av.open("still.mp4", "w") as container:
        stream = container.add_stream("libx264", 25, {"g": "50", "preset": "veryfast"}, width=96, height=96)
        for frame in frames.astype(np.uint8):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray")))
        container.mux(stream.encode())
    done = rfpca("score", "still.mp4", "--size", "24x24")
    assert RUN in done.err
    assert len(flagged_by(done)) <= 8


def test_one_run_after_another_is_no_lasting_fault():
    """Another scene begins another run anywhere. The same scene at another exposure does so only with a new file."""
    first, other = stacks.steady(70, SIDE), stacks.steady(40, SIDE, seed=1)
    done = rfpca("score", write_npy("both.npy", np.concatenate([first, other])))
    assert len(flagged_by(done)) <= 4
    assert "another run or scene begins at both.npy, item 70" in done.err
    assert "2 kinds" in rfpca("fit", "both.npy", "-o", "model").err

    darker = stacks.counted(np.broadcast_to(stacks.scene(0, SIDE) / 2, (40, SIDE, SIDE)), seed=2)
    assert len(flagged_by(rfpca("score", write_npy("a.npy", first), write_npy("b.npy", darker)))) <= 4
    assert_found(flagged_in(np.concatenate([first, darker])), range(70, 110))


def test_repeats_are_no_fault_where_most_frames_have_them():
    frames, _ = stacks.with_faults(stacks.spheres(60, SIDE), {30: 0})
    assert_found(flagged_in(frames.repeat(2, axis=0)), [60, 61])


def test_colour_masks_and_missing_cells():
    frames = np.stack([stacks.steady(80, SIDE, seed) for seed in range(3)], axis=3).astype(np.float32)
    frames[20, ..., 2] *= 0.95
    frames[30, 40, 40, 1] += 600
    frames[35, :4, :4] = 9000  # under the mask
    frames[50:65, 10:21, 13:30] = frames[70, 25:32, 5:9] = frames[:, 44, 7] = np.nan
    mask = np.zeros((SIDE, SIDE))
    mask[:4, :4] = 1
    flagged = flagged_by(rfpca("score", write_npy("a.npy", frames), "--mask", write_npy("mask.npy", mask)))
    assert_found(flagged, [20, 30], spare=2)
    assert not flagged & {35, 50, 64, 65, 70}


@pytest.mark.parametrize("share", [0.05, 0.4])
def test_scattered_gaps_do_not_decide_what_is_a_run(share):
    random = np.random.default_rng(0)
    gaps = random.random((40, SIDE, SIDE)) < share
    heap = 1000 + gaussian_filter(random.normal(0, 100, gaps.shape), (0, 3, 3))
    for frames, is_a_run in ((heap, False), (stacks.steady(40, SIDE, 0), True)):
        assert (RUN in rfpca("score", write_npy("a.npy", np.where(gaps, np.nan, frames))).err) == is_a_run


def test_unreadable_and_odd_sized_files_in_a_run():
    frames, bad = stacks.with_faults(stacks.spheres(100, SIDE), {49: 0, 70: 2})
    write_folder(Path("run"), frames)
    for at in (0, 47, 48):
        Path(f"run/frame{at}.png").write_bytes(Path(f"run/frame{at}.png").read_bytes()[:300])
    Image.fromarray(frames[85, :16, :16]).save("run/frame85.png")
    done = rfpca("score", "run")
    assert RUN in done.err
    assert_found(flagged_by(done), [0, 47, 48, 85, *bad], spare=3)


def numbers_of(done):
    return [list(row.values())[2:] for row in done.rows]


def test_the_rows_depend_on_the_frames_alone():
    frames, _ = stacks.single_faults(stacks.dead_module(stacks.spheres(260, 64))[0])
    expected = numbers_of(rfpca("score", write_npy("a.npy", frames), "--jobs", 1, "--explain"))
    write_hdf5("a.h5", data=frames, chunks=(50, 64, 64), compression="gzip")
    for arguments in (["a.npy", "--jobs", 3], ["a.h5", "--memory", "16M"], [write_folder(Path("run"), frames)]):
        found = numbers_of(rfpca("score", *arguments, "--explain"))
        assert [row[1:] for row in found] == [row[1:] for row in expected]


@pytest.mark.slow
def test_a_cluster_gives_the_same_scores(tmp_path):
    write_npy("a.npy", stacks.single_faults(stacks.spheres(200, 96))[0])
    with local_cluster(tmp_path, workers=1) as cluster:
        remote = rfpca("score", "a.npy", "--scheduler", cluster.address)
    assert remote.column("score").tolist() == rfpca("score", "a.npy").column("score").tolist()


def test_fit_leaves_out_what_the_order_flags():
    frames, dead = stacks.dead_module(stacks.steady(150, SIDE))
    done = rfpca("fit", write_npy("a.npy", frames), "-o", "model")
    facts = json.loads(rfpca("info", "model", "--json").out)
    assert (len(facts["kinds"]), facts["order"], facts["clean"]) == (1, "auto", False)
    assert facts["set_aside"] >= len(dead)
    assert "a fault lasts" in done.err
    with h5py.File("model") as model:
        assert model["mean"][:] == pytest.approx(stacks.scene(0, SIDE), rel=0.03)
    shuffled = np.random.default_rng(0).permutation(len(frames))
    scores = rfpca("score", "a.npy", "-m", "model").column("score")
    assert scores[dead].min() > 4
    again = rfpca("score", write_npy("b.npy", frames[shuffled]), "-m", "model").column("score")
    assert again == pytest.approx(scores[shuffled], abs=1e-3)


def test_the_estimator_uses_the_order_and_can_still_score_new_frames():
    frames = stacks.steady(80, 32)
    frames[40] = frames[39]
    estimator = RFPCA()
    assert estimator.fit_predict(frames)[40] == -1
    assert estimator.predict(np.stack([frames[3], frames[3] // 2])).tolist() == [1, -1]
    assert RFPCA(order="off").fit_predict(frames)[40] == 1


def test_the_option():
    write_npy("heap.npy", pictures(40, (32, 32)))
    assert RUN not in rfpca("score", "heap.npy").err
    assert RUN in rfpca("score", "heap.npy", "--order", "on").err
    refused("score", "heap.npy", "--order", "on", "--align", "on", saying=["--order on", "--align"])
    refused("score", write_npy("few.npy", stacks.steady(8)), "--order", "on", saying=["few.npy", "at least 16"])
    refused("score", ROOT / "sample_data/sensors.npy", "--order", "on", saying=["recordings"])


def test_the_report_shows_the_nearest_good_frames():
    rfpca("detect", ROOT / "sample_data/scan.h5", "--report", "page.html")
    page = Path("page.html").read_text()
    for caption in ("1 frame before", "1 frame after", "16 frames before", "16 frames after"):
        assert f"<figcaption>{caption}</figcaption>" in page


@pytest.mark.filterwarnings("ignore:too few items")
def test_a_patch_is_placed_at_itself_and_not_at_a_real_moving_edge():
    frames = public(stacks.real, "xray_tomo").copy()
    frames[50, 20:30, 40:50] = frames.max()
    found = screen(frames)[50]
    assert (found.outlier, found.reason) == (True, "spot")
    assert found.place == pytest.approx((25, 45), abs=5)


def test_real_repeats_are_found():
    rows = screen(public(stacks.real, "ultrasound"))
    assert [row.index for row in rows if row.reason == "repeat"] == stacks.ULTRASOUND_REPEATS
    assert sum(row.outlier for row in rows) <= len(stacks.ULTRASOUND_REPEATS) + 2


@pytest.mark.slow
def test_faces_that_are_sorted_by_person_are_no_run():
    assert RUN not in rfpca("score", write_npy("faces.npy", public(datasets.faces)[0][:200]), "--size", "56x46").err


def test_the_frames_beside_a_dead_module_of_a_real_scan_are_not_blamed():
    frames = public(stacks.real, "xray_tomo").copy()
    frames[55:70, 60:80] = 0
    assert flagged_in(frames) & set(range(50, 75)) == set(range(55, 70))


def test_an_estimator_that_has_screened_a_run_can_judge_other_frames():
    frames, model = stacks.steady(140, SIDE), RFPCA()
    frames[[10, 120], 20:30] = 0
    assert screen(frames[:60], model)[10].outlier
    later = model.predict(frames[60:])
    assert later.tolist() == RFPCA().fit(frames[:60]).predict(frames[60:]).tolist()
    assert (later[10], later[60]) == (1, -1)


def test_frames_of_another_size_in_a_run_are_named():
    frames = (stacks.steady(40, SIDE) // 16).astype(np.uint8)
    write_folder(Path("in"), frames)
    Image.fromarray(frames[30]).resize((40, 40)).save("in/frame30.png")
    said = rfpca("score", "in").err
    assert RUN in said
    assert "1 image of another size" in said
