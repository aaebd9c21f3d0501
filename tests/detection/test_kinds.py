"""Several kinds of item in one folder or model."""

import json
import re
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter

from rfpca_cli import RFPCA, RfpcaError, RfpcaWarning, accept, evaluate, screen
from rfpca_cli.detection.kinds.clustering import MOST_KINDS
from tests.cluster import local_cluster
from tests.data import datasets, fault_free, scenes, synthetic, trials
from tests.harness import auroc
from tests.support import command, public, refused, report_cards, rfpca, write_folder, write_npy

SHAPES = {"cap": (40, 40), "plate": (56, 72), "strip": (24, 200)}


def product(number, count, shape=(40, 40), seed=0):
    """Each number has its own pattern and its own noise."""
    pattern = gaussian_filter(np.random.default_rng(number).normal(size=shape), 3)
    random = np.random.default_rng([number, seed])
    varied = gaussian_filter(random.normal(0, 12, (count, *shape)), (0, 2, 2))
    frames = 120 + 30 * pattern / pattern.std() + varied + random.normal(0, 1 + number % 3, varied.shape)
    return np.clip(frames, 0, 255).astype(np.uint8)


def marked(frames):
    """With a small mark three quarters of the way across."""
    frames, col = frames.copy(), 3 * frames.shape[2] // 4
    frames[:, 10:13, col : col + 3] ^= 64
    return frames


def folders_of(rows):
    return [Path(row["source"]).parent.name for row in rows]


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    """Three products of different proportions: references, later good ones, marked ones, and the model."""
    root = tmp_path_factory.mktemp("line")
    for number, (name, shape) in enumerate(SHAPES.items()):
        write_folder(root / "fit" / name, product(number, 60 - 10 * number, shape))
        write_folder(root / "good" / name, product(number, 30, shape, seed=1))
        write_folder(root / "bad" / name, marked(product(number, 4, shape, seed=2)))
    said = rfpca("fit", root / "fit", "--clean", "-o", root / "model").err
    return root, root / "model", said


def test_the_kinds_are_named_in_one_line_and_in_info(line):
    _, model, said = line
    assert re.search(r"^3 kinds: 1 \(60 items, such as \S+cap/frame\d+.png\); 2 \(50 items.*3 \(40 items", said, re.M)
    assert "another size" not in said
    kinds = json.loads(rfpca("info", model, "--json").out)["kinds"]
    assert [(kind["name"], kind["items"]) for kind in kinds] == [("1", 60), ("2", 50), ("3", 40)]
    assert "2 (50 items" in rfpca("info", model).out
    assert RFPCA.load(model).kinds_ == {"1": 60, "2": 50, "3": 40}


def test_each_item_is_judged_by_its_kind_at_its_own_proportions(line):
    root, model, _ = line
    good, bad = (rfpca("score", root / name, "-m", model, "--explain") for name in ("good", "bad"))
    assert list(good.rows[0])[-2:] == ["end", "kind"]
    assert good.column("outlier").mean() <= 0.05
    for row, name in zip(good.rows + bad.rows, folders_of(good.rows + bad.rows), strict=True):
        assert row["kind"] == str(list(SHAPES).index(name) + 1)
    for row, name in zip(bad.rows, folders_of(bad.rows), strict=True):
        assert (row["outlier"], row["reason"]) == ("1", "spot")
        assert (int(row["row"]), int(row["col"])) == pytest.approx((11, 3 * SHAPES[name][1] // 4 + 1), abs=4)


def test_a_row_depends_neither_on_its_batch_nor_on_its_folder(line):
    root, model, _ = line
    rows = screen([root / "good", root / "bad"], model)
    for row in rows[::17]:
        Path("alone.png").write_bytes(Path(row.source).read_bytes())
        (alone,) = screen("alone.png", model)
        assert (alone.score, alone.weight, alone.kind) == (row.score, row.weight, row.kind)


def test_kinds_change_the_score_alone(line):
    root, model, _ = line
    rfpca("fit", root / "fit", "--clean", "--kinds", "off", "-o", "off")
    with h5py.File(model) as several, h5py.File("off") as one:
        assert all(np.array_equal(several[name], one[name]) for name in ("mean", "rowcov", "colcov"))
    with_kinds, without = (rfpca("score", root / "good", "-m", each, "--explain") for each in (model, "off"))
    assert with_kinds.column("weight") == pytest.approx(without.column("weight"), rel=1e-5)
    assert "kind" not in without.rows[0]
    assert json.loads(rfpca("info", "off", "--json").out)["kinds"] == [{"name": "1", "items": 150}]


def test_the_report_the_maps_and_evaluate_follow_the_kinds(line):
    root, model, _ = line
    rfpca("detect", root / "bad", "-m", model, "--report", "page.html", "--maps", "maps")
    page = Path("page.html").read_text()
    normals = {tuple(card["images"][16:32]) for card in report_cards(page)}
    assert len(normals) == 3
    assert "kind 3" in page
    assert {Image.open(path).size[::-1] for path in Path("maps").iterdir()} == set(SHAPES.values())
    rfpca("detect", root / "bad", "-m", model, "--maps", "maps.h5")
    with h5py.File("maps.h5") as maps:
        assert maps["map"].shape == (12, 40, 40)
    by_kind = evaluate(root / "good", root / "bad", model).by_kind
    assert [(each.kind, each.normal, each.faulty, each.auroc) for each in by_kind] == [(k, 30, 4, 1) for k in "123"]
    assert (
        "false alarms  kind" in rfpca("evaluate", "--normal", root / "good", "--faulty", root / "bad", "-m", model).out
    )


@pytest.mark.slow
def test_dask_and_a_small_budget_give_the_same_rows(line, tmp_path):
    root, model, _ = line
    expected = rfpca("score", root / "bad", "-m", model)
    with local_cluster(tmp_path, 1) as cluster:
        rfpca("fit", root / "fit", "--clean", "-o", "far", "--scheduler", cluster.address)
        assert rfpca("score", root / "bad", "-m", model, "--scheduler", cluster.address).out == expected.out
    rfpca("fit", root / "fit", "--clean", "-o", "small", "--memory", "16M")
    for other in ("far", "small"):
        assert rfpca("score", root / "bad", "-m", other).column("score") == pytest.approx(
            expected.column("score"), abs=0.1
        )


def test_a_batch_of_one_kind_and_a_further_mask_are_taken(line):
    root, model, _ = line
    mask = np.zeros((40, 40), bool)
    mask[12:26, 26:36] = True  # over the strips' marks
    assert rfpca("score", root / "bad/strip", "-m", model).column("score").min() > 3
    assert rfpca("score", root / "bad/strip", "-m", model, "--mask", write_npy("m.npy", mask)).column("score").max() < 3


def test_an_unknown_product_is_flagged_until_it_is_accepted(line):
    root, model, _ = line
    later = write_folder(
        Path("later"), np.concatenate([product(7, 20, (30, 90), 1), marked(product(7, 3, (30, 90), 2))])
    )
    assert rfpca("score", later, root / "bad", "-m", model).column("outlier").all()
    new = write_folder(Path("new"), product(7, 40, (30, 90)))
    assert (
        "a new kind: 4 (40 items" in rfpca("accept", new, root / "bad/plate/frame0.png", "-m", model, "-o", "wider").err
    )
    rows = screen(later, "wider")
    assert {row.kind for row in rows} == {"4"}
    assert sum(row.outlier for row in rows[:20]) <= 2
    assert all(row.outlier for row in rows[20:])
    assert not any(row.outlier for row in screen([new, root / "bad/plate/frame0.png"], "wider"))
    assert [row.score for row in screen(root / "good/cap", "wider")] == [
        row.score for row in screen(root / "good/cap", model)
    ]


def test_a_model_of_one_product_accepts_another():
    wider = accept(product(1, 40), RFPCA(clean=True).fit(product(0, 40)))
    wider.save("model")
    wider = RFPCA.load("model")
    assert wider.kinds_ == {"1": 40, "2": 40}
    for number in (0, 1):
        assert (wider.predict(marked(product(number, 5, seed=1))) < 0).all()


def test_folders_name_the_kinds(line):
    root, _, _ = line
    rfpca("fit", root / "fit", "--kinds", "folders", "-o", "model")
    rows = rfpca("score", root / "good", "-m", "model", "--explain").rows
    assert [row["kind"] for row in rows] == folders_of(rows)
    refused("score", root / "good", "-m", "model", "--kinds", "off", saying=["--kinds", "model"])
    refused("fit", root / "fit", "--kinds", "all", "-o", "model", saying=["--kinds cannot be all"])
    with pytest.raises(RfpcaError, match="no folder"):
        RFPCA(kinds="folders").fit(product(0, 20))


def test_a_picture_in_another_kinds_folder_is_misfiled_until_it_is_accepted():
    for number, name in enumerate(("{a}", "b")):
        frames = product(number, 40)
        frames[:2] = product(1 - number, 2, seed=1)
        frames[2] = np.random.default_rng(0).integers(0, 256, (40, 40))
        write_folder(Path("in", name), frames)
    rfpca("fit", "in", "--kinds", "folders", "-o", "model")
    rows = rfpca("score", "in", "-m", "model", "--explain", "--report", "page.html").rows
    assert [row["kind"] for row in rows] == folders_of(rows)
    misfiled = [row["source"] for row in rows if row["reason"] == "misfiled"]
    assert [Path(source).stem for source in misfiled] == ["frame0", "frame1"] * 2
    assert 6 <= sum(row["outlier"] == "1" for row in rows) <= 9
    assert "looks like kind {a}" in Path("page.html").read_text()
    assert [row.source for row in screen("in", RFPCA(kinds="folders")) if row.reason == "misfiled"] == misfiled

    (elsewhere,) = screen(write_folder(Path("other"), product(1, 1, seed=1)), "model")
    assert (elsewhere.kind, elsewhere.outlier) == ("b", False)
    wider = accept(misfiled[0], "model")
    assert [row.outlier for row in screen(misfiled, wider)] == [False, True, True, True]


@pytest.mark.slow
def test_misfiled_clothes_are_found_at_the_stated_rate():
    images, labels = (each[:4000] for each in public(datasets.fashion))
    folders = labels.copy()
    folders[-200:] = (labels[-200:] + np.random.default_rng(0).integers(1, 10, 200)) % 10
    for name, some in ("fit", slice(1500)), ("later", slice(1500, None)):
        for folder in range(10):
            Path(name, str(folder)).mkdir(parents=True)
            write_npy(f"{name}/{folder}/a.npy", images[some][folders[some] == folder])
    rfpca("fit", "fit", "--clean", "--kinds", "folders", "-o", "model")
    scores = rfpca("score", "later", "-m", "model").column("score")
    wrong = (folders != labels)[1500:][np.argsort(folders[1500:], kind="stable")]
    assert auroc(scores[~wrong], scores[wrong]) > 0.95
    assert np.mean(scores[~wrong] > 2) < 0.02


def test_the_limit_on_kinds_is_stated():
    frames = np.concatenate([product(number, 12, (20, 20)) for number in range(MOST_KINDS + 2)])
    with pytest.warns(RfpcaWarning, match=f"more than {MOST_KINDS} kinds"):
        assert len(RFPCA(clean=True).fit(frames).kinds_) <= MOST_KINDS
    for number, some in enumerate(np.split(frames, MOST_KINDS + 2)):
        write_folder(Path("in", str(number)), some)
    refused("fit", "in", "--kinds", "folders", "-o", "model", saying=["18 folders", "up to 16 kinds"])


SPOILT = {
    "noise": lambda frames, random: random.integers(0, 256, frames.shape),
    "blank": lambda frames, random: random.normal(20, 1, frames.shape),
    "blurred": lambda frames, _: gaussian_filter(frames, (0, 2, 2)),
    "dark": lambda frames, _: frames // 2,
}


@pytest.mark.parametrize("products", [1, 2])
@pytest.mark.parametrize("fault", SPOILT)
def test_spoilt_frames_are_no_kind_however_many(fault, products):
    good = np.concatenate([product(number, 70) for number in range(products)])
    spoilt = SPOILT[fault](product(0, 35, seed=1), np.random.default_rng(0))
    flagged = (model := RFPCA()).fit_predict(np.concatenate([good, spoilt]).astype(np.uint8)) < 0
    assert len(model.kinds_) == products
    assert flagged[len(good) :].all()
    assert flagged[: len(good)].mean() <= 0.05


def test_a_small_group_beside_several_kinds_is_flagged_and_named():
    frames = np.concatenate([product(0, 100), product(1, 40), product(2, 12)])
    done = rfpca("score", write_npy("a.npy", frames))
    assert "2 kinds" in done.err
    assert re.search(r"^warning: 2\d% of the items, such as a.npy, item 10\d, are unlike", done.err, re.M)
    assert "12 items resemble one another, such as a.npy, item 140" in done.err
    assert done.column("outlier")[140:].all()
    assert done.column("outlier")[:140].mean() <= 0.05


def in_colour(frames, liquid):
    """With a liquid of this colour in the middle third."""
    coloured = np.repeat(frames[..., None], 3, axis=3).astype(float)
    coloured[:, 8:32, 11:29] *= liquid
    return coloured.astype(np.uint8)


def shuffled_flags(groups, **options):
    """The model, and the share of each group that it flags in one shuffled folder."""
    labels = np.repeat(range(len(groups)), list(map(len, groups)))
    order = np.random.default_rng(0).permutation(len(labels))
    flagged = (model := RFPCA(**options)).fit_predict(np.concatenate(groups)[order]) < 0
    return model, [flagged[labels[order] == at].mean() for at in range(len(groups))]


def test_each_colour_of_one_product_is_a_kind():
    liquids = {70: (1, 0.55, 0.1), 25: (0.95, 0.9, 0.6), 15: (0.6, 0.1, 0.1)}
    groups = [in_colour(product(0, count, seed=count), liquid) for count, liquid in liquids.items()]
    with pytest.warns(RfpcaWarning, match="taken as normal"):
        model, shares = shuffled_flags(groups)
    assert list(model.kinds_.values()) == list(liquids)
    assert max(shares) <= 0.15


@pytest.mark.parametrize("count", [10, 28])
def test_a_local_fault_that_many_share_is_flagged(count):
    faulty = product(0, count, seed=1)
    faulty[:, 10:15, 24:29] = 250
    model, (good, bad) = shuffled_flags([product(0, 80 - count), faulty])
    assert good <= 0.08
    assert bad == 1
    model.save("model")
    assert (RFPCA.load("model").predict(faulty) < 0).all()


@pytest.mark.parametrize(("count", "clean"), [(40, False), (15, True)])
def test_a_local_change_that_is_as_common_or_vouched_for_passes_with_a_warning(count, clean):
    changed = product(0, count, seed=1)
    changed[:, 10:15, 24:29] = 250
    with pytest.warns(RfpcaWarning, match="taken as normal"):
        _, shares = shuffled_flags([product(0, 40), changed], clean=clean)
    assert max(shares) <= 0.15


@pytest.mark.parametrize("clean", [False, True])
def test_a_start_and_a_stop_flatten_no_other_score(clean):
    good, broken = (public(datasets.shared, f"recordings/files/propeller_{name}.wav") for name in ("good", "broken"))
    options = ["--clean"] if clean else []
    rfpca("fit", good, "--window", 8000, "-o", "model", *options)
    assert rfpca("score", broken, "-m", "model").column("outlier").mean() > 0.85
    in_flight = slice(None) if clean else slice(4, -8)
    assert rfpca("score", good, "-m", "model").column("outlier")[in_flight].mean() < 0.06


def test_the_papers_gross_outliers_are_no_kind_at_forty_percent():
    random = np.random.default_rng(0)
    items = synthetic.with_outliers(random, synthetic.draw(random, 90, synthetic.DATA2), 60)
    assert ((model := RFPCA()).fit_predict(items)[90:] < 0).all()
    assert len(model.kinds_) == 1


@pytest.mark.parametrize("scene", scenes.SCENES)
def test_a_wandering_condition_is_one_kind(scene):
    frames = scenes.SCENES[scene](np.random.default_rng(1), 120)[:, ::2, ::2]
    assert len(RFPCA(clean=True).fit(frames).kinds_) == 1


def test_a_quiet_state_of_a_machine_keeps_its_sensitivity_beside_a_noisy_one():
    random = np.random.default_rng(0)
    quiet, loud = (
        fault_free.curves(random, 200),
        3 + fault_free.curves(random, 200) + random.normal(0, 0.4, (200, 100, 6)),
    )
    model = RFPCA(clean=True).fit(np.concatenate([quiet[:100], loud[:100]]))
    assert model.kinds_ == {"1": 100, "2": 100}
    assert np.mean(model.predict(np.concatenate([quiet[100:], loud[100:]])) < 0) <= 0.04
    quiet[100:, 40:45, 2] += 0.2
    assert np.mean(model.predict(quiet[100:]) < 0) >= 0.9


def test_kinds_whose_items_have_gaps():
    frames = np.concatenate([product(number, 40) for number in range(2)]).astype(np.float32)
    frames[::3, 20:30, 5:15] = frames[40:, :4] = np.nan
    model = RFPCA(clean=True).fit(frames)
    assert model.kinds_ == {"1": 40, "2": 40}
    assert np.mean(model.predict(frames) < 0) <= 0.05
    assert (model.predict(marked(product(0, 5, seed=1))) < 0).all()


@pytest.mark.slow
def test_good_fabric_passes_with_no_model():
    trial = public(trials.mixed, "fabric", 3, 0.03)
    assert np.mean([row.outlier for row in screen(trial.reference)[:75]]) <= 0.08


def test_the_first_strips_of_fabric_are_fitted():
    assert len(screen(public(datasets.photos, "fabric")[0][:15], RFPCA(kinds="off"))) == 15


def test_a_live_feed_names_each_kind_and_warns_of_a_change(line):
    root, model, _ = line
    arguments = command("score", "--files-from", "-", "-m", model, "--format", "jsonl")
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(arguments, text=True, **pipes) as feed:
        for number in range(2):
            for kind, name in enumerate(SHAPES, 1):
                print(root / "bad" / name / f"frame{number}.png", file=feed.stdin, flush=True)
                row = json.loads(feed.stdout.readline())
                assert (row["kind"], row["outlier"]) == (str(kind), 1)
        assert "look for faults" in feed.communicate()[1]  # they share a mark, and no change of light or focus
    assert feed.returncode == 0
