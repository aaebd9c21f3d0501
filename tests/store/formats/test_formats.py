import json
import zipfile
from pathlib import Path

import pytest

from tests.support import report_cards, rfpca

FORMATS = Path(__file__).parent


@pytest.mark.parametrize("packed", sorted(FORMATS.glob("*.zip")), ids=lambda path: path.stem)
def test_a_released_model_keeps_its_scores_reasons_places_and_report(packed):
    with zipfile.ZipFile(packed) as archive:
        archive.extractall()
    expected = json.loads(Path("expected.json").read_text())
    lines = rfpca("score", "batch", "-m", "model", "--format", "jsonl", "--report", "page.html").out.splitlines()
    for row, released in zip(map(json.loads, lines), expected["rows"], strict=True):
        assert row["score"] == pytest.approx(released.pop("score"), abs=0.01)
        assert row["weight"] == pytest.approx(released.pop("weight"), rel=1e-4)
        assert row.items() >= released.items()

    def comparable(cards):
        """Up to format 3, every area was called small, and the fixtures also hold each card's heat map."""
        words = (card["words"].replace("A large area", "A small area") for card in cards)
        return dict(zip(words, (card["images"][: len(card["images"]) // 32 * 32] for card in cards), strict=True))

    cards = comparable(report_cards(Path("page.html").read_text()))
    assert cards == {words: pytest.approx(images, abs=2) for words, images in comparable(expected["cards"]).items()}
    assert json.loads(rfpca("info", "model", "--json").out).items() >= expected["info"].items()
