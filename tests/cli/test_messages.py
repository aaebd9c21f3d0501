import threading

import pytest

from rfpca_cli.cli import messages


@pytest.mark.parametrize(("total", "line"), [(None, "still fitting: step 3"), (10, "still fitting: 2 of 10")])
def test_long_work_shows_progress_without_a_terminal(monkeypatch, total, line):
    said = threading.Event()
    monkeypatch.setattr(messages, "LINE_EVERY_SECONDS", 0.01)
    monkeypatch.setattr(messages, "say", lambda text: text == line and said.set())
    with messages.Messages(quiet=False) as listener:
        listener.begin("Fitting", total)
        listener.advance(2)
        assert said.wait(60)
